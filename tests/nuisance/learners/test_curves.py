import numpy as np
import pytest

from bayesnuis.nuisance.learners.cox_baseline import cox_baseline
from bayesnuis.nuisance.learners.curves import SurvivalTask


@pytest.mark.parametrize(("censoring", "survival"), [(False, [4 / 5, 8 / 15]), (True, [3 / 4, 3 / 8])])
def test_events_come_before_the_censorings_that_they_tie_with(censoring, survival):
    # At time 1, one of five fails and then one of four is lost. At time 2, one of three and then one of two.
    time, failed = np.array([1.0, 1, 2, 2, 3]), np.array([True, False, True, False, False])
    unused = dict.fromkeys(["name", "layout", "covariates", "cluster", "treatment"])
    task = SurvivalTask(**unused, outcome=time, failed=failed, times=np.array([3.0]), censoring=censoring)
    data = task.follow_up(np.arange(5))
    for steps in (data.kaplan_meier(), cox_baseline(data, np.ones(5), np.zeros(5, dtype=int), 1)):
        assert steps.times.tolist() == [1, 2]
        np.testing.assert_allclose(np.exp(-steps.totals[0]), [1, *survival])
