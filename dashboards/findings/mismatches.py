"""Why sweeps drawn together may not be comparable."""

from collections.abc import Callable, Sequence

from dashboards.view import View


def mismatches(views: Sequence[View]) -> list[str]:
    def each(fact: Callable[[View], str]) -> str:
        return "; ".join(f"{view.name}: {fact(view)}" for view in views)

    found = []
    if len({view.fingerprint for view in views}) > 1:
        data = each(lambda view: f"{view.dataset}, n = {view.n:,}{' people' if view.people else ''}")
        found.append(f"The data differ in their rows, split or encoding ({data}), so scores do not compare.")
    if len({view.delta for view in views}) > 1:
        found.append(f"δ differs ({each(lambda view: repr(view.delta))}), so equal ε is not equal privacy.")
    if len({view.metric for view in views}) > 1:
        metrics = each(lambda view: view.metric.label)
        found.append(f"The metric differs ({metrics}). All fronts are drawn by that of the chosen sweep.")
    return found
