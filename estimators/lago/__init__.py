"""Learn-as-you-go trials (Bui et al.): a regression with fixed centre and stage effects, and the next package.

Coefficients run: the package's terms, the covariates, each stage after the first, and then each centre.
"""
