"""Treatment policies as users give them: the built-in families, their own, and the reference values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, listing, plain, show, suggestion
from bayesnuis.methods.interference.table import Cohort
from bayesnuis.notes import Notes
from bayesnuis.tables.columns import number_list
from bayesnuis.tables.table import take_rows
from estimators.interference.allocation import FactualLaw
from estimators.interference.policies import PolicyTerms, cips, independent, tpb, type_b

DEFAULT_POLICY = {"type_b": [0.3, 0.5], "cips": [0.5, 1, 2], "tpb": [0, 0.3]}
MAX_VALUES = 200
_BUILT_IN = {"type_b": type_b, "cips": cips, "tpb": tpb}
_PARTS = ("law", "log_probability", "log_others")


class Cluster:
    """What a policy's rule sees of one cluster. Its people come in no meaningful order.

    Attributes
    ----------
    size : int
    treated : ndarray of bool
        The treatments observed.
    """

    def __init__(self, cohort: Cohort, rows: np.ndarray, propensity: Callable[[], np.ndarray]) -> None:
        self._cohort, self._rows, self._propensity = cohort, rows, propensity
        self.size, self.treated = len(rows), cohort.treated[rows]
        self._uses_propensity = False

    @property
    def covariates(self) -> pd.DataFrame:
        """The columns named in ``covariates``, as in the table."""
        frame = self._cohort.table.frame
        return take_rows(frame[[name for name in frame if str(name) in self._cohort.covariates.frame]], self._rows)

    @property
    def propensity(self) -> np.ndarray:
        """Each person's estimated or known chance of treatment."""
        self._uses_propensity = True
        return self._propensity().copy()


@dataclass(frozen=True)
class Policy:
    """A family of treatment policies of your own, for `interference`.

    Parameters
    ----------
    rule : callable
        ``rule(value, cluster)`` describes the policy in one cluster, which has the attributes ``size``,
        ``covariates``, ``treated`` and ``propensity``. If people are treated independently, it returns each
        one's chance. Otherwise it returns a dict of

        - ``"law"``, of shape (size, 2, size): each person's probability of each own treatment together with each
          number of others treated, plus the influence function of that if it is estimated;
        - ``"log_probability"``: the log probability of ``cluster.treated``;
        - ``"log_others"``, of shape (size,): the same with each person's own treatment summed out.
    values : list of numbers, or of tuples of them
        The grid of the policy's parameter, or of its several. The rule gets a tuple as it is, and tables show it as
        text such as "(0.2, 0.9)". Its default reference is the middle one listed.

    Examples
    --------
    >>> older_first = Policy(lambda p, cluster: np.where(cluster.covariates["age"] >= 65, 0.9, p), [0.2, 0.4])
    """

    rule: Callable[[Any, Cluster], Any]
    values: Sequence[float] | Sequence[Sequence[float]]

    def __post_init__(self) -> None:
        if not callable(self.rule):
            raise DataError(f"A Policy's rule is {show(self.rule)}. Give a function of a value and a cluster.")


@dataclass(frozen=True)
class Family:
    """One policy on its grid. ``reference`` is one of the ``values``, or None.

    With several parameters the values are labels, and ``tuples`` has the numbers for each.
    """

    name: str
    values: np.ndarray
    reference: Any
    rule: Callable[[Any, Cluster], Any] | None = None
    tuples: Mapping[str, tuple[float, ...]] | None = None

    def terms(self, value: float, cohort: Cohort, rows: np.ndarray, factual: FactualLaw, notes: Notes) -> PolicyTerms:
        """For clusters of one size, whose ``rows`` have shape (clusters, people)."""
        if self.rule is None:
            return _BUILT_IN[self.name](value, cohort.treated[rows], factual)
        clusters = [Cluster(cohort, own, lambda i=i: factual.propensities[i]) for i, own in enumerate(rows)]  # type: ignore[misc]
        parts = [self._own_terms(value, cluster, cohort, notes) for cluster in clusters]
        return PolicyTerms(*(np.concatenate([getattr(part, name) for part in parts]) for name in _PARTS))

    def _own_terms(self, value: Any, cluster: Cluster, cohort: Cohort, notes: Notes) -> PolicyTerms:
        assert self.rule is not None
        label, size = cohort.cluster.show(cohort.cluster.codes[cluster._rows[0]]), cluster.size
        value = float(value) if self.tuples is None else self.tuples[value]
        where = f"The policy {show(self.name)} at {show(value)}, in cluster {label} of {size},"
        try:
            given = self.rule(value, cluster)
            if isinstance(given, Mapping):
                parts = [np.asarray(given[name], dtype=float)[None] for name in _PARTS]
            else:
                chances = np.broadcast_to(np.asarray(given, dtype=float), size)
        except Exception as error:  # the user's function may raise anything
            raise DataError(
                f"{where} failed ({type(error).__name__}: {error}). It must return a chance for each person, or a "
                f"dict of {listing(_PARTS)}. It sees only the columns in covariates."
            ) from error
        if isinstance(given, Mapping):
            return _checked(where, PolicyTerms(*parts), size)
        if (odd := ~((chances >= 0) & (chances <= 1))).any():
            raise DataError(f"{where} gives the chance {show(float(chances[odd][0]))}. Return values from 0 to 1.")
        if cluster._uses_propensity and cohort.known is None:
            notes.warn(
                f"The policy {show(self.name)} uses the estimated propensity, but its standard errors treat its "
                'chances as fixed. To allow for the estimation, return a "law" that includes its influence function.'
            )
        return independent(chances[None], cluster.treated[None])


def read_policies(policy: object, reference: object, notes: Notes) -> list[Family]:
    """A reference that is given joins its policy's grid; a default one is used only if it is there."""
    policy = DEFAULT_POLICY if policy is None else policy
    if not isinstance(policy, Mapping) or not policy:
        raise DataError(f'policy={show(policy)} must map policies to their values, such as {{"type_b": [0.3, 0.5]}}.')
    references, families = _references(reference, list(policy)), []
    for name, given in policy.items():
        rule = given.rule if isinstance(given, Policy) else None
        if rule is None:
            choose("policy", name, list(_BUILT_IN))
        elif name in _BUILT_IN or not isinstance(name, str):
            raise DataError(f"policy names your own Policy {show(name)}. Give it a name of its own, as text.")
        if rule is not None and _has_tuples(given.values):
            families.append(_with_several(name, given, references.get(name)))
            continue
        values = _in_range(f"policy[{show(name)}]", name, given.values if rule else given)
        base = {"cips": 1.0, "tpb": 0.0}.get(name, float(values[len(values) // 2]))
        if references.get(name) is not None:
            base = float(_in_range(f"reference for {show(name)}", name, [references[name]])[0])
            values = np.union1d(values, [base])
        elif base not in values:
            notes.remark(
                f"The policy {show(name)} has no spillover or overall effects, since its usual reference, "
                f"{show(base)}, is not among its values. List it, or pass reference."
            )
        families.append(Family(name, values, base if base in values else None, rule))
    if (count := sum(len(family.values) for family in families)) > MAX_VALUES:
        raise DataError(f"policy holds {count:,} values, and the limit is {MAX_VALUES}. Use a coarser grid.")
    return families


def _has_tuples(values: object) -> bool:
    return isinstance(values, list | tuple | np.ndarray) and any(
        isinstance(v, list | tuple | np.ndarray) for v in values
    )


def _with_several(name: str, policy: Policy, reference: Any) -> Family:
    listed: list[Any] = [*policy.values, *([] if reference is None else [reference])]
    tuples, label = {}, ""
    for own in listed:
        if not _has_tuples([own]) or len(own) != len(listed[0]) or not len(own):
            raise DataError(
                f"The policy {show(name)} has several parameters, but one of its values or its reference is "
                f"{show(own)}. Give tuples of one length, and the reference as {{{show(name)}: (...)}}."
            )
        numbers = tuple(float(number_list(f"policy[{show(name)}]", [number])[0]) for number in own)
        label = f"({', '.join(map(plain, numbers))})"
        tuples[label] = numbers
    labels = np.array(list(tuples), dtype=object)
    return Family(name, labels, labels[len(labels) // 2] if reference is None else label, policy.rule, tuples)


def _references(given: object, names: list) -> dict:
    if isinstance(given, list | tuple | np.ndarray):
        if len(given) != len(names):
            raise DataError(
                f"reference holds {len(given)} values for the policies {listing(names)}. Give one number, or a dict "
                "with one for each."
            )
        return dict(zip(names, given, strict=True))
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    for name in given:
        if name not in names:
            raise DataError(
                f"reference names {show(name)}, which is not in policy.{suggestion(name, names)} "
                f"Choose from {listing(names)}."
            )
    return dict(given)


def _in_range(argument: str, name: str, given: object) -> np.ndarray:
    values = number_list(argument, given)
    if name == "cips":
        odd, meaning = (values < 1e-6) | (values > 1e6), "a positive multiplier of the odds, from 1e-6 to 1e6"
    else:
        odd = ((values < 0) | (values > 1)) & (name in _BUILT_IN)
        meaning = f"{'a probability' if name == 'type_b' else 'a share of the cluster'} from 0 to 1"
    if odd.any():
        raise DataError(f"{argument} holds {show(float(values[odd][0]))}, which is out of range. Give {meaning}.")
    return values


def _checked(where: str, terms: PolicyTerms, size: int) -> PolicyTerms:
    for name, shape in zip(_PARTS, ((size, 2, size), (), (size,)), strict=True):
        if (found := getattr(terms, name).shape[1:]) != shape:
            raise DataError(f"{where} gives a {show(name)} of shape {found}. Return one of shape {shape}.")
    if not np.allclose(sums := terms.law.sum(axis=(2, 3)), 1, atol=1e-6):
        total = float(sums.flat[np.abs(np.nan_to_num(sums) - 1).argmax()])
        raise DataError(f'{where} gives a "law" that adds to {total:.6g} for one person. Make each add to 1.')
    if not ((terms.log_probability[:, None] <= terms.log_others + 1e-9) & (terms.log_others <= 1e-9)).all():
        raise DataError(
            f'{where} gives a "log_probability" of {terms.log_probability[0]:.6g}. Return logarithms of probabilities, '
            'with each of "log_others" between it and 0.'
        )
    return terms
