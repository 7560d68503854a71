"""The `netqdsg` command. Exit status: 0 done, 1 the run failed, 2 bad input, 130 interrupted."""

import logging
import os
import sys
from importlib import import_module

import click

from netqdsg import __version__
from netqdsg.cli.output import note, printable, tolerate_any_encoding
from netqdsg.errors import InputError, RunError, unknown

COMMANDS = (
    "demo",
    "run",
    "predict",
    "compare",
    "plan",
    "paper",
    "topology",
    "report",
    "resume",
    "coordinator",
    "worker",
    "peer",
    "compose",
)


class _Context(click.Context):
    def get_help(self) -> str:
        return printable(super().get_help())


class _Commands(click.Group):
    context_class = _Context

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in COMMANDS:
            raise unknown("command", cmd_name, COMMANDS)
        command: click.Command = import_module(f"netqdsg.cli.{cmd_name}").command
        command.context_class = _Context
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="netqdsg")
def group() -> None:
    """Solve a convex problem across a network, sending a few bits a coordinate.

    Start with `netqdsg demo`.
    """


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


def main() -> None:
    tolerate_any_encoding()
    log = logging.getLogger("netqdsg")
    log.addHandler(_Notes())
    log.setLevel(logging.INFO)
    sys.exit(_status())


def _status() -> int:
    try:
        return int(group.main(prog_name="netqdsg", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 0
    except click.ClickException as error:
        note(f"Error: {error.format_message()}")
        return 2
    except (InputError, RunError) as error:
        note(f"Error: {error}")
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        note("Error: The run does not fit in memory: use fewer rows, features or nodes.")
        return 1
    except (KeyboardInterrupt, click.Abort):
        note("Interrupted.")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
