"""The names that saved files give to the library's classes and fields.

Files hold only these names, so a class can move or be renamed by editing its place in the table.
"""

import dataclasses
import pkgutil
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

T = TypeVar("T")

_FILTER = "prior family forgetting process_noise gate? offset?"

# The saved name: where the class is today, and its saved fields. "saved=today" renames a field.
# The saved names and their order are the format: never change them. A field that is added later
# has a "?" after its saved name, and is left out while it has its default, so that earlier settings
# keep their names.
_TABLE = {
    "Sum": ("numerics.arithmetic.Sum", "value error"),
    "Dense": ("numerics.covariance.Dense", "entries"),
    "SquareRoot": ("numerics.covariance.SquareRoot", "root"),
    "Diagonal": ("numerics.covariance.Diagonal", "precision"),
    "LowRank": ("numerics.covariance.LowRank", "base rows"),
    "Logistic": ("numerics.families.Logistic", ""),
    "Rewards": ("numerics.families.Rewards", ""),
    "Normal": ("numerics.families.Normal", "variance"),
    "NormalOutputs": ("numerics.families.NormalOutputs", "variance outputs"),
    "Poisson": ("numerics.families.Poisson", ""),
    "Binomial": ("numerics.families.Binomial", "count"),
    "Multinomial": ("numerics.families.Multinomial", "classes"),
    "Custom": ("numerics.families.Custom", "function sampler"),
    "SteepCustom": ("numerics.families.SteepCustom", "function sampler"),
    "Gaussian": ("numerics.gaussian.Gaussian", "mean form"),
    "Clock": ("inputs.clock.Clock", "first last count unit kind?"),
    "Timed": ("inputs.clock.Timed", "inner clock awaited?"),
    "Awaited": ("inputs.clock.Awaited", "X y weights due"),
    "Sparse": ("inputs.sparse.Sparse", "indices values dim"),
    "Ragged": ("inputs.sparse.Ragged", "starts indices values dim widths"),
    "Block": ("numerics.history.Block", "features targets weights"),
    "History": ("numerics.history.History", "blocks count horizon"),
    "Noise": ("numerics.noise.Noise", "uniform step seed"),
    "Foreign": ("learners.wrappers.adaptor.ThreeMethods", "packed family key?"),
    "Averaged": ("learners.wrappers.averaged.Averaged", "inner averages_intercept? offset?"),
    "AverageWithIntercept": (
        "learners.wrappers.averaged.AverageWithIntercept",
        "mean count inner mean_intercept",
    ),
    "Average": ("learners.wrappers.averaged.Average", "mean count inner"),
    "Delayed": ("learners.wrappers.delayed.Delayed", "inner delay is_timed"),
    "DelayedState": (
        "learners.wrappers.delayed.DelayedState",
        "inner waiting alarm unstamped behind",
    ),
    "Ring": ("inputs.ring.Ring", "lines position oldest"),
    "Batched": ("learners.wrappers.delayed.Batched", "inner batch"),
    "BatchedState": ("learners.wrappers.delayed.BatchedState", "inner ahead waiting"),
    "Bayes": ("learners.baselines.bayes.Bayes", "prior family standard_error"),
    "ONS": (
        "learners.baselines.bounded.ONS",
        "radius feature_bound gamma?=given_gamma regularisation?",
    ),
    "FTAL": ("learners.baselines.bounded.FTAL", "radius feature_bound gamma?=given_gamma"),
    "Surrogate": ("learners.baselines.bounded.Surrogate", "theta quadratic linear"),
    "AIOLI": (
        "learners.baselines.bounded.AIOLI",
        "radius feature_bound regularisation? curvature?",
    ),
    "EKF": ("learners.kalman.ekf.EKF", _FILTER),
    "Prior": (
        "learners.prior.Prior",
        "mean variance form rank compensated until_first_use? shared?",
    ),
    "OGD": ("learners.baselines.first_order.OGD", "learning_rate decay radius family offset?"),
    "FromOptax": (
        "learners.baselines.first_order.FromOptax",
        "hyperparameters family optimiser offset?",
    ),
    "Iterate": ("learners.baselines.first_order.Iterate", "theta memory"),
    "FTL": ("learners.baselines.ftl.FTL", "prior family"),
    "Leader": ("learners.baselines.ftl.Leader", "theta history"),
    "Mixture": ("learners.wrappers.mixture.Mixture", "members weights switching family stacked"),
    "MixtureState": ("learners.wrappers.mixture.MixtureState", "log_weights members stacked"),
    "OneVsRest": ("learners.auto.one_vs_rest.OneVsRest", "binary family"),
    "SeveralClasses": ("learners.auto.several_classes.SeveralClasses", "together apart"),
    "Softmax": ("learners.auto.softmax.Softmax", "members weights family"),
    "SoftmaxState": (
        "learners.auto.softmax.SoftmaxState",
        "log_weights filters precisions columns",
    ),
    "Auto": ("learners.auto.two_classes.Auto", "members weights switching"),
    "AutoState": ("learners.auto.two_classes.AutoState", "log_weights members columns"),
    "AutoClasses": ("learners.auto.one_vs_rest.PerClass", "log_weights members columns"),
    "SparseAuto": ("learners.auto.sparse.SparseAuto", "family follows_time counts_rows centres?"),
    "SparseState": (
        "learners.auto.sparse.SparseState",
        "size count model has_classes spread? rows?",
    ),
    "Stacked": (
        "learners.auto.sparse.Stacked",
        "mean information intercept intercept_information stack trend shrinkage",
    ),
    "AutoColumns": (
        "learners.auto.columns.Columns",
        "origin unit last mean spread changes count code first",
    ),
    "FirstValues": ("learners.auto.first_values.FirstValues", "values held centre departures"),
    "MemberSettings": (
        "learners.auto.member.ScaleFree",
        "variance fading wary compensated fades_by_time?",
    ),
    "Member": ("learners.auto.member.Member", "filter precision wary capped"),
    "PerClass": ("storage.version1.PerClass", "classes"),
    "ScaleFree": ("storage.version1.ScaleFree", "variance fading compensated"),
    "ScaleFreeState": ("storage.version1.ScaleFreeState", "filter columns precision"),
    "Columns": ("storage.version1.Columns", "origin unit last mean spread changes count"),
    "SOS": ("learners.kalman.sos.SOS", "prior family"),
    "SOSState": ("learners.kalman.sos.SOSState", "mean form history"),
    "AnchoredSOS": ("learners.kalman.anchored_sos.AnchoredSOS", "prior family tolerance"),
    "AnchoredState": (
        "learners.kalman.anchored_sos.AnchoredState",
        "mean form history anchor extent",
    ),
    "LazyFTL": ("learners.kalman.lazy_ftl.LazyFTL", "prior family slack"),
    "Extent": ("learners.kalman.anchored_sos.Enclosure", "low high radius_squared"),
    "MomentMatching": ("learners.kalman.variants.MomentMatching", _FILTER),
    "FlattenedSoftmax": ("learners.kalman.variants.FlattenedSoftmax", _FILTER),
    "IteratedEKF": ("learners.kalman.variants.IteratedEKF", _FILTER),
    "TruncatedEKF": ("learners.kalman.variants.TruncatedEKF", f"{_FILTER} exponent floor?"),
    "CustomFilter": (
        "learners.kalman.custom_filter.CustomFilter",
        f"{_FILTER} terms=own_terms predict=own_prediction",
    ),
    "WaitingGaussian": ("learners.kalman.drift.WaitingGaussian", "mean form started count"),
    "CountedGaussian": ("learners.kalman.variants.CountedGaussian", "mean form count"),
    "PolicyState": ("learners.wrappers.policy.PolicyState", "inner rewards"),
    "ForeignPolicy": ("learners.wrappers.adaptor.OwnPolicy", "inner"),
    "Greedy": ("bandits.on_learners.Greedy", "inner"),
    "Thompson": ("bandits.on_learners.Thompson", "inner"),
    "UCB": ("bandits.on_learners.UCB", "inner width"),
    "InverseGap": ("bandits.on_learners.InverseGap", "inner rate"),
    "MirrorDescent": ("bandits.rivals.MirrorDescent", "parameter_bound regularisation"),
    "GLBOMD": ("bandits.rivals.GLBOMD", "inner delta"),
    "Proximal": ("bandits.rivals.Proximal", "parameter_bound regularisation"),
    "ProximalState": ("bandits.rivals.ProximalState", "mean form slack"),
    "ECOLog": ("bandits.rivals.ECOLog", "inner delta bonus"),
    "Arms": ("streams.arms.Arms", "theta features count changing"),
    "Repeating": ("streams.adversaries.Repeating", "x y period"),
    "Turning": ("streams.adversaries.Turning", "turn"),
    "Separable": ("streams.adversaries.Separable", "features normal margin"),
    "Adaptive": ("streams.adversaries.Adaptive", "features"),
    "TwoPoints": ("streams.adversaries.TwoPoints", "probability positive negative"),
    "Features": ("streams.features.Features", "correlation dim kind intercept root? sampler?"),
    "Model": ("streams.models.Model", "theta features family"),
    "Drifting": ("streams.models.Drifting", "theta features family variance"),
    "Switching": ("streams.models.Switching", "theta features family period"),
    "Misspecified": ("streams.models.Misspecified", "theta features family thetas weights"),
    "Replay": ("streams.shuffled.Replay", "X y family in_order?"),
    "Comparator": ("drivers.comparator.Comparator", "radius prior_variance"),
    "Diagnostics": ("drivers.diagnostics.Diagnostics", "epsilon theta all_pairs samples"),
    "Extremes": ("drivers.diagnostics.Extremes", "features parameter logit unlocalised pairs seen"),
    "Fit": ("drivers.run.fit.Fit", "state logits losses ok recorded diagnostics answers?"),
    "Result": (
        "drivers.study.result.Result",
        "steps regret expected_regret squared_error ok converged diagnostics axes settings "
        "recorded loss metrics",
    ),
    "Trial": (
        "drivers.study.trial.Trial",
        "seed pairs=next_uniforms stream state regret expected history extremes loss? totals?",
    ),
}


def _is_default(value: object, field: str) -> bool:
    part, default = getattr(value, field), getattr(type(value), field)
    return part is None if default is None else part == default


class Layout(NamedTuple):
    """How one class is saved. `fields` gives today's attribute for each saved field."""

    name: str
    place: str
    fields: dict[str, str]
    added: frozenset[str] = frozenset()

    def parts(self, value: object) -> dict[str, Any]:
        return {
            saved: getattr(value, today)
            for saved, today in self.fields.items()
            if saved not in self.added or not _is_default(value, today)
        }

    def build(self, parts: dict[str, Any]) -> Any:
        cls = pkgutil.resolve_name(self.place)
        return cls(**{self.fields[saved]: part for saved, part in parts.items()})


def _layout(name: str, place: str, fields: str) -> Layout:
    pairs = (field.replace("?", "").split("=") for field in fields.split())
    added = frozenset(field.partition("?")[0] for field in fields.split() if "?" in field)
    module, _, cls = place.rpartition(".")
    return Layout(name, f"ekf_jax.{module}:{cls}", {pair[0]: pair[-1] for pair in pairs}, added)


LAYOUTS = {name: _layout(name, *entry) for name, entry in _TABLE.items()}
_BY_PLACE = {layout.place: layout for layout in LAYOUTS.values()}


def layout_of(cls: type) -> Layout | None:
    return _BY_PLACE.get(f"{cls.__module__}:{cls.__qualname__}")


def map_leaves(function: Callable[[Any], Any], tree: T) -> T:
    """Map a function over a tree, visiting our classes' fields in the table's order.

    Where a file holds a bare list of arrays, this is their order.
    """

    def visit(part: Any) -> Any:
        if (layout := layout_of(type(part))) is None:
            return function(part)
        static = {f.name for f in dataclasses.fields(part) if f.metadata.get("static")}
        traced = (name for name in layout.fields.values() if name not in static)
        return dataclasses.replace(
            part, **{name: map_leaves(function, getattr(part, name)) for name in traced}
        )

    return jax.tree.map(visit, tree, is_leaf=lambda part: layout_of(type(part)) is not None)


def with_plain_containers(tree: Any) -> Any:
    """The tree with dicts in place of classes from outside the library, to load without code."""
    children, structure = jax.tree.flatten_with_path(tree, is_leaf=lambda part: part is not tree)
    if jax.tree_util.all_leaves([tree]) or tree is None:
        return tree
    parts = [with_plain_containers(child) for _, child in children]
    if type(tree) in (list, tuple, dict) or layout_of(type(tree)) is not None:
        return jax.tree.unflatten(structure, parts)
    keys = (jax.tree_util.keystr(path, simple=True) for path, _ in children)
    return dict(zip(keys, parts, strict=True))


def leaves(tree: object) -> list[Any]:
    """The leaves, in the order of `map_leaves`."""
    found: list[Any] = []

    def note(leaf: T) -> T:
        found.append(leaf)
        return leaf

    map_leaves(note, tree)
    return found


def with_leaves(tree: T, saved: list[Any]) -> T:
    """The tree with other leaves, given in the order of `leaves`."""
    remaining = iter(saved)
    return map_leaves(lambda _: next(remaining), tree)
