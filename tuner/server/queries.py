"""Parse a request's query parameters, with errors that say what was expected."""

from collections.abc import Sequence

from starlette.requests import Request

from trainables.errors import UserError, did_you_mean
from tuner.server.catalog import Catalog, Watched


def only(request: Request, *known: str) -> None:
    """Refuse unknown parameters: a mistyped filter that was ignored would return the wrong rows."""
    for name in request.query_params:
        if name not in (*known, "token"):
            advice = did_you_mean(name, known) if known else "It takes none."
            raise UserError(f"{name!r} is not a parameter of this route. {advice}")


def catalog(request: Request) -> Catalog:
    return request.app.state.catalog


def sweep_ids(request: Request) -> list[str]:
    if not (ids := request.query_params.getlist("sweep")):
        raise UserError("Name a sweep with ?sweep=ID. The list of sweeps has the ids.")
    return list(dict.fromkeys(ids))


def sweep(request: Request) -> Watched:
    first, *others = sweep_ids(request)
    if others:
        raise UserError("This route takes one sweep. Ask once for each.")
    return catalog(request)[first]


def choice(request: Request, name: str, options: Sequence[str]) -> str:
    """By default, the first option."""
    if (value := request.query_params.get(name, options[0])) not in options:
        raise UserError(f"{name} cannot be {value!r}. {did_you_mean(value, options)}")
    return value


def whole(request: Request, name: str) -> int | None:
    if (text := request.query_params.get(name)) is None:
        return None
    if not (text.isdecimal() and len(text) < 16):
        raise UserError(f"{name} must be a whole number from 0 up, not {text!r}.")
    return int(text)


def budget(request: Request) -> float:
    try:
        return float(request.query_params.get("epsilon", ""))
    except ValueError:
        raise UserError("Give the budget as a number, as in &epsilon=3.") from None
