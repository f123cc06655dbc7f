"""The `torchgsr` command. Torch loads only once there is work, so `--help` is quick."""

import signal
import sys
import warnings

import click

from .._interrupts import repeating_lost_interrupts
from .commands import commands
from .messages import describe, say


def main() -> None:
    for name in "SIGTERM", "SIGHUP", "SIGQUIT":  # Clean up as after Ctrl-C, except under nohup.
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
    try:
        with repeating_lost_interrupts():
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
