"""The method that a run starts with, and whether it can stand the network that was asked for."""

import logging

from netqdsg.errors import InputError
from netqdsg.inputs.plugins import resolve_class
from netqdsg.methods.admm import Admm
from netqdsg.methods.base import BaseMethod
from netqdsg.methods.qdsg import Qdsg
from netqdsg.methods.registry import METHODS
from netqdsg.methods.spec import name_of
from netqdsg.settings import Settings

log = logging.getLogger("netqdsg")


def first_choice(
    settings: Settings, one_way: bool, has_prox: bool, trains: bool
) -> type[BaseMethod]:
    """The user's method, or `auto`'s. `admm` stands for a choice that needs the data."""
    _refuse_what_no_method_can_do(settings, one_way, trains)
    if settings.method != "auto":
        method = resolve_class("method", settings.method, METHODS, BaseMethod)
        _refuse_unfit(method, settings, one_way)
        return method
    if trains:
        return Qdsg
    if one_way:
        log.info("--method auto picks push-pull: it needs no link to run both ways.")
        return METHODS["push-pull"]
    if settings.unreliable:
        log.info("--method auto picks edge-admm: it can go on under %s.", settings.unreliable)
        return METHODS["edge-admm"]
    if settings.range != "auto" or settings.step != "sqrt" or settings.step_size:
        log.info("--method auto picks qdsg: --range, --step and --step-size belong to it.")
    elif settings.batch_size or settings.local_steps:
        log.info("--method auto picks qdsg: it takes --batch-size and --local-steps.")
    elif not has_prox:
        log.info("--method auto picks qdsg: the objectives have no prox. If smooth, try tree.")
    else:
        return Admm
    return Qdsg


def _refuse_what_no_method_can_do(settings: Settings, one_way: bool, trains: bool) -> None:
    option = settings.unreliable or ("--directed" if one_way else None)
    if trains and option:
        raise InputError(
            f"A neural network is trained over fixed, two-way links: leave out {option}."
        )
    if one_way and settings.unreliable:
        raise InputError(
            f"{option} needs edge-admm, whose links must run both ways, and one-way links need "
            f"push-pull: leave out {option} or --directed."
        )
    if settings.standard_errors and option:
        raise InputError(
            "--standard-errors are added up along a fixed tree of two-way links: leave out that "
            f"option, or {option}."
        )


def _refuse_unfit(method: type[BaseMethod], settings: Settings, one_way: bool) -> None:
    if one_way and not method.takes_one_way_links:
        raise InputError(
            f"{name_of(method)} needs every link to run both ways: use --method push-pull, or "
            "leave out --directed."
        )
    if settings.unreliable and not method.tolerates_loss:
        raise InputError(
            f"{name_of(method)} needs every message from every neighbour, which "
            f"{settings.unreliable} does not promise: use --method edge-admm."
        )
