"""The models behind the interface: Bayes, lifelines, scikit-learn, the user's PyMC model and ensembles."""
