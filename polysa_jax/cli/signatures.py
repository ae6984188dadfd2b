"""This module makes a Click command from a function whose parameters are annotated with their flags.

Typer does the same, but importing it takes longer than solving a small file.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, get_args, get_origin, get_type_hints

import click


class Option(NamedTuple):
    """An `Option` describes a flag. By default the flag has its parameter's name."""

    flag: str | None = None
    short: str | None = None
    metavar: str | None = None
    help: str | None = None


class Argument(NamedTuple):
    """An `Argument` describes a positional argument."""

    metavar: str
    help: str


class _DescribedArgument(click.Argument):
    """This argument carries a description, since Click would leave it out of the help."""

    description = ""


class _Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if arguments := [one for one in self.params if isinstance(one, _DescribedArgument)]:
            with formatter.section("Arguments"):
                formatter.write_dl([(one.human_readable_name, one.description) for one in arguments])
        super().format_options(ctx, formatter)


def _parameter(name: str, hint: Any, default: Any) -> click.Parameter:
    kind, details = get_args(hint)
    if type(None) in get_args(kind):
        kind = get_args(kind)[0]
    is_list, is_required = get_origin(kind) is list, default is inspect.Parameter.empty
    settings: dict[str, Any] = {"metavar": details.metavar, "required": is_required}
    if not is_required and default is not None:
        settings["default"] = default
    if isinstance(details, Argument):
        argument = _DescribedArgument([name], nargs=-1 if is_list else 1, **settings)
        argument.description = details.help
        return argument
    flag = details.flag or f"--{name.replace('_', '-')}"
    if kind is bool:
        flag, settings["is_flag"] = flag if details.flag else f"{flag}/--no-{flag[2:]}", True
    else:
        settings |= {"type": str if is_list else kind, "multiple": is_list}
    flags = [name, flag, *filter(None, [details.short])]
    return click.Option(flags, help=details.help, show_default=True, **settings)


def _parameters(function: Callable[..., Any]) -> list[tuple[str, Any, Any]]:
    """List the name, the annotation and the default of each of the function's parameters."""
    hints = get_type_hints(function, include_extras=True)
    return [(name, hints[name], one.default) for name, one in inspect.signature(function).parameters.items()]


def command_of(function: Callable[..., Any]) -> click.Command:
    """Make the command. A parameter whose type is a named tuple stands for all the options in that tuple."""
    own = _parameters(function)
    groups = {name: hint for name, hint, _ in own if isinstance(hint, type)}
    flat = [part for one in own for part in (_parameters(one[1]) if one[0] in groups else [one])]

    def run(**given: Any) -> None:
        arguments = {name: list(value) or None if isinstance(value, tuple) else value for name, value in given.items()}
        gathered = {name: group(*map(arguments.pop, group._fields)) for name, group in groups.items()}  # type: ignore[attr-defined]
        function(**arguments, **gathered)

    return _Command(function.__name__, callback=run, params=[_parameter(*one) for one in flat], help=function.__doc__)
