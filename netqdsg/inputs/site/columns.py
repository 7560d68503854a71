"""Which columns a site lets a run use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from netqdsg.errors import InputError, Shareable, message_of, refusal, shareable_error, unknown
from netqdsg.inputs.tabular.choice import Choice, ColumnOptions, assign_roles, place_of, places_of
from netqdsg.inputs.wording import folded

_NOWHERE = -1


@dataclass(frozen=True, kw_only=True)
class SiteColumns(ColumnOptions):
    """The coordinator's choices together with the site's, which bound them."""

    own: ColumnOptions
    listed: Sequence[str] = ()
    """By its policy, if it has one."""

    def names(self) -> set[str]:
        """The coordinator's could pick a row of data for the header, or another sheet."""
        return self.own.names() | set(map(folded, self.listed))

    def among(self, names: Sequence[str], usual_target: int | None) -> ColumnOptions:
        listed = set(self._listed_places(names))
        offered = self._offered(names, listed, usual_target)
        find = partial(self._find, offered=offered)

        def numbers(option: str, choices: Sequence[Choice], within: set[int]) -> list[int]:
            places = places_of(choices, names, find)
            if self.listed and not listed.issuperset(places):
                raise refusal("columns", f"{option} names a column that its policy does not list.")
            if not within.issuperset(places):
                raise refusal(
                    "own-columns",
                    f"{option} names a column that the worker's own --drop or --features leaves "
                    "out. Choose another, or have the site name it in its own options.",
                )
            return [place + 1 for place in places]

        target, weight = (
            None if choice is None else numbers(option, [choice], offered)[0]
            for option, choice in (("--target", self.target), ("--weight-column", self.weight))
        )
        features = numbers("--features", self.features, listed if self.own.features else offered)
        categorical = numbers("--categorical", self.categorical, listed)
        kept = offered.difference(places_of(self.drop, names, find))
        drop = [place + 1 for place in range(len(names)) if place not in kept]
        return ColumnOptions(target, features, drop, None, categorical, weight)

    def _listed_places(self, names: Sequence[str]) -> Sequence[int]:
        def by_name(choice: Choice, names: Sequence[str]) -> int:
            if folded(str(choice)) not in map(folded, names):
                lack = unknown("column", str(choice), names)
                raise InputError(f"The policy lists a column that the file lacks. {lack}")
            return place_of(choice, names)

        return places_of(self.listed, names, by_name) or range(len(names))

    def _offered(self, names: Sequence[str], listed: set[int], usual: int | None) -> set[int]:
        """Under its own --features, a site offers no target but the one that it would take."""
        own = self.own
        try:
            offered = listed.difference(places_of(own.drop, names))
            if self.listed or not own.features:
                return offered
            roles = assign_roles(names, replace(own, features=()), usual)
            features = set(places_of(own.features, names))
        except InputError as error:
            # It may suggest the name of any column.
            shared = "Its own options name a column that it lacks, or give one two roles."
            raise shareable_error(str(error), shared) from None
        named = features | {roles.target, roles.weight}
        # If the last column is a feature and one other is left, that must be meant for the target.
        implied = roles.target in features and len(offered - named) == 1
        return offered if implied else offered & named

    def _find(self, choice: Choice, names: Sequence[str], offered: set[int]) -> int:
        try:
            return place_of(choice, names)
        except InputError as error:
            if self.listed:
                return _NOWHERE  # So that a column which is not listed cannot be told from none.
            if isinstance(message_of(error), Shareable):
                raise
            shared = str(unknown("column", str(choice), [names[at] for at in sorted(offered)]))
            raise shareable_error(str(error), shared) from None
