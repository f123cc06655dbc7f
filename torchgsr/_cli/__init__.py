"""The `torchgsr` command. Torch loads only once there is work, so `--help` is quick."""

import signal
import sys
import warnings

import click

from .commands import commands
from .messages import describe, say


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Clean up as after Ctrl-C.
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
    try:
        status = commands.main(prog_name="torchgsr", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        status = error.exit_code
    except click.ClickException as error:
        say(f"error: {error.format_message()}")
        status = error.exit_code
    except (click.Abort, KeyboardInterrupt):
        say("interrupted")
        status = 128 + signal.SIGINT
    except Exception as error:
        say(f"error: {describe(error)}")
        status = 1
    sys.exit(status)
