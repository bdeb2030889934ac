"""`online-bci ros`"""

from pathlib import Path
from typing import Annotated

from typer import Option

from online_bci.cli.options import AllowReplay, Endpoint, Keys, subscribed
from online_bci.client import DEFAULT_ENDPOINT
from online_bci.errors import UserError


def ros(
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    keys: Keys = None,
    allow_replay: AllowReplay = False,
    param: Annotated[
        list[str] | None,
        Option("--param", "-p", metavar="NAME:=VALUE", help="As moves.feet:=[0.3,0.0]."),
    ] = None,
    params_file: Annotated[
        list[Path] | None, Option(metavar="FILE.yaml", help="A file of ROS parameters.")
    ] = None,
    remap: Annotated[
        list[str] | None,
        Option("--remap", "-r", metavar="FROM:=TO", help="As cmd_vel:=/turtle1/cmd_vel."),
    ] = None,
    # ROS users and launch files put this before the three options above.
    _: Annotated[bool, Option("--ros-args", hidden=True)] = False,
) -> None:
    """Drive a ROS 2 robot: publish cmd_vel, and the command, status and probabilities."""
    try:
        from online_bci.controllers.ros_node import run_node
    except ImportError as error:
        cause = str(error).partition("\n")[0]
        raise UserError(
            f"ROS 2 cannot be imported ({cause}); source its setup file, and "
            "install online-bci for the Python that it uses"
        ) from error
    given = {"--params-file": params_file, "--param": param, "--remap": remap}
    arguments = [
        word for flag, values in given.items() for value in values or () for word in (flag, value)
    ]
    with subscribed(endpoint, keys) as (client, stop):
        run_node(client, stop, list(map(str, arguments)), allow_replay=allow_replay)
