"""The candidates that the default tries, and the search among them."""

import warnings
from collections.abc import Sequence

from mixedac_pl.auto.sample import Sample
from mixedac_pl.auto.search.action_values import ActionValues
from mixedac_pl.auto.search.candidates import Family, Need
from mixedac_pl.auto.search.counts import Counts
from mixedac_pl.auto.search.models import Models
from mixedac_pl.auto.search.ranking import Ranking
from mixedac_pl.auto.search.state_values import StateValues
from mixedac_pl.errors import Caution, InputError
from mixedac_pl.modules.dynamics import DynamicsModule
from mixedac_pl.modules.features.actions import ActionFeatures
from mixedac_pl.modules.features.fixed import FeatureMap
from mixedac_pl.modules.features.kernel import GaussianKernel, KernelFeatures, MaternKernel, QuadraticKernel
from mixedac_pl.modules.features.learned import LearnedFeatures
from mixedac_pl.modules.features.sharp import CodedFeatures, TreeFeatures
from mixedac_pl.modules.portable import Portable
from mixedac_pl.modules.recipe import Recipe
from mixedac_pl.modules.residuals import TracedResidual
from mixedac_pl.modules.selection import SelectionRule
from mixedac_pl.modules.training.runner import StageRunner

RIDGES = tuple(10.0**power for power in range(-7, 4))

_NO_ACTION_VALUES = Caution(
    "no_action_values",
    "Search was given features and no action_features, so it tries no action values.",
    "Give action_features=Search().action_features to keep them, or action_features=[] to do without.",
)


class Search(Portable):
    """Every feature map is fitted by every recipe with every ridge. None takes the default; an empty list, nothing.

    Args:
        features: Maps of the state alone.
        history_features: Maps of the state and the action history.
        learned_features: Maps of both, in a metric learned from the best mixture of the others. Each fold needs its
            own, so they get only the one-step recipes. Sparse ones are tried from 10 columns on.
        adaptive_features: Maps of the state alone that are tested against the adaptive critic, by the last recipe.
        recipes: The weights, residuals and alphas.
        ridges: The penalties, for features with a total variance of about 1.
        rule: How to weight the candidates.
        action_features: Maps of the state and the action, fitted to one-step residuals. Giving ``features`` and
            not these leaves them out, with a warning.
        families: Further families of candidates.
        models: Models of the process to roll the target out in. These and the counts refine the action values.
        priors: For counts of states that recur, how many logged steps the smooth action values are worth.
    """

    def __init__(
        self,
        features: Sequence[FeatureMap] | None = None,
        history_features: Sequence[FeatureMap] | None = None,
        learned_features: Sequence[KernelFeatures] | None = None,
        adaptive_features: Sequence[FeatureMap] | None = None,
        recipes: Sequence[Recipe] | None = None,
        ridges: Sequence[float] = RIDGES,
        rule: SelectionRule | None = None,
        action_features: Sequence[ActionFeatures] | None = None,
        families: Sequence[Family] = (),
        models: Sequence[DynamicsModule] | None = None,
        priors: Sequence[float] = (0.25, 1.0, 4.0, 16.0, 64.0),
    ) -> None:
        self._lost_action_values = action_features is None and bool(features)
        if self._lost_action_values:
            warnings.warn(f"{_NO_ACTION_VALUES.message} {_NO_ACTION_VALUES.remedy}", stacklevel=2)
        if action_features is None and features is None:
            action_features = [
                ActionFeatures(KernelFeatures(QuadraticKernel(), 256, linear=True)),
                ActionFeatures(KernelFeatures(MaternKernel(1.5), linear=True)),
                ActionFeatures(KernelFeatures(MaternKernel(1.5), linear=True), ordered=False),
                ActionFeatures(CodedFeatures()),
                ActionFeatures(TreeFeatures()),
                ActionFeatures(LearnedFeatures(), ordered=None),
            ]
        if features is None:
            features = [
                KernelFeatures(QuadraticKernel(), linear=True),
                KernelFeatures(MaternKernel(1.5)),
                CodedFeatures(),
                TreeFeatures(),
            ]
        if history_features is None:
            history_features = [KernelFeatures(GaussianKernel(4.0))]
        if learned_features is None:
            learned_features = [
                KernelFeatures(GaussianKernel(1.5)),
                KernelFeatures(MaternKernel(1.5)),
                KernelFeatures(MaternKernel(1.5), sparse=True),
            ]
        if adaptive_features is None:
            adaptive_features = [KernelFeatures(GaussianKernel(4.0), landmarks=48)]
        if recipes is None:
            recipes = [
                Recipe(focus=0),
                Recipe(focus=1),
                Recipe(0.5, TracedResidual(10), alphas=(0.5, 1.0)),
            ]
        maps = features or history_features or adaptive_features or action_features or families
        if not maps or not recipes or not ridges or min(ridges) < 0:
            raise InputError("A search needs a feature map that is not learned, a recipe, and ridges of at least 0.")
        self.features, self.history_features = features, history_features
        self.learned_features, self.adaptive_features = learned_features, adaptive_features
        self.recipes, self.ridges, self.rule = recipes, ridges, rule or SelectionRule()
        if not all(prior > 0 for prior in priors):
            raise InputError(f"priors are {list(priors)}. Give numbers above 0, or none to do without counts.")
        self.action_features, self.families = action_features or [], families
        self.models, self.priors = [DynamicsModule()] if models is None else models, priors

    def run(self, runner: StageRunner, outlook: Sample) -> list[Ranking]:
        """Fit and rank each family that a sample of the log calls for."""
        needs = {family: family.need(outlook) for family in self._all_families()}
        if (most := max(needs.values())) is Need.UNFIT:
            raise InputError(
                "No candidate of the search suits this log. Maps of the state need ratios to the logger, which a"
                " deterministic continuous target lacks, and action_features need the target's choice among"
                " all actions."
            )
        families = [family for family, need in needs.items() if need is most]
        if enough := [family for family in families if family.suffices(outlook, runner)]:
            least = [part for family in families if (part := family.least(outlook))]
            if len(rankings := self._ranked([*least, *enough], runner, outlook)) > len(least):
                return rankings
        return self._ranked(families, runner, outlook)

    def _ranked(self, families: Sequence[Family], runner: StageRunner, outlook: Sample) -> list[Ranking]:
        """Those of the families that give any fits."""
        rankings: list[Ranking] = []
        for family in families:
            if not (fits := family.fit(outlook, runner, self.rule, [ranking.mixture for ranking in rankings])):
                continue
            rankings.append(ranking := Ranking(family.name, fits, self.rule, outlook))
            for fit, scores in ranking.scores.items():
                weight = float(ranking.mixture.weights.get(fit, 0 * scores).sum())
                figures = {f"score/{fit.name}": float(scores.min()), f"weight/{fit.name}": weight}
                runner.board("selection").log(figures)
        return rankings

    def cautions(self, sample: Sample) -> list[Caution]:
        """A warning, if action values were left out unasked on a log that calls for them."""
        is_lost = self._lost_action_values and ActionValues([], self.ridges).need(sample) is Need.WANTED
        return [_NO_ACTION_VALUES] * is_lost

    def _all_families(self) -> list[Family]:
        of_states = self.features, self.history_features, self.learned_features, self.adaptive_features
        others = [*self.families, StateValues(*of_states, self.recipes, self.ridges)]
        refining = [*([Models(self.models)] if self.models else []), *([Counts(self.priors)] if self.priors else [])]
        return [ActionValues(self.action_features, self.ridges), *others, *refining] if self.action_features else others
