"""The examples for the shared tests."""

from tests.wedge.trials import wedge_example

EXAMPLES = [
    wedge_example(
        "stepped_wedge_lmm",
        {"effect": "duration"},
        {},
        lambda fit: [fit.test_structure(), fit.coefficients(), fit.model_based(), fit.icc().to_frame()],
    ),
    wedge_example(
        "stepped_wedge_gee",
        {"correlation": "nested"},
        {},
        lambda fit: [fit.with_correction("df").coefficients(), fit.icc().to_frame()],
    ),
]
