"""The example for the shared tests."""

from tests.wedge.trials import wedge_example

EXAMPLES = [wedge_example("stepped_wedge", {}, {"nuisance": "linear"}, lambda fit: [fit.average(), fit.test()])]
