"""The choice between the nonlinear methods."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import control as ct
import numpy as np

from .._errors import SynthesisError, warn
from .._methods.checks.verdicts import Verdict
from .._methods.extremals.extremal_family import ExtremalFamily
from .._methods.hjb.affine import affine_gain
from .._methods.hjb.hjb_family import HJBFamily, obstacle
from .._methods.hjb.options import Options
from .._methods.online.choice import PlanOptions
from .._methods.online.online_family import OnlineFamily
from .._methods.refinement import Refinement, Start
from .._model.input_shapes import NotAffine
from .._problem.nonlinear_problem import NonlinearProblem
from .._problem.planning import hindrance
from .._types import Tick

_MOST_HJB_STATES = 10  # beyond these, the polynomials that fit in the budget gain little
_MOST_LIMITED_HJB_STATES = 6
_WIDE_ANGLE = 2.0  # radians from the trim, from where going the other way round may be better
_POOR_RESIDUAL = 7e-3  # of the HJB equation; the cost left to gain is about twice its square
_POOR_WORST = 20  # times the tolerance: a single gap at which the other method is worth its time


class MethodChoice(NamedTuple):
    family: Refinement
    reason: str  # for the method, as the summary shows it


def designed(
    options: Options,
    plan: PlanOptions,
    method: str | None,
    problem: NonlinearProblem,
    tick: Tick,
    is_node: bool = False,
) -> Refinement:
    """Design by the method asked for, or by the one that suits; warn of what is wrong with it."""
    while True:
        traced = problem.traced
        try:
            family, reason = _chosen(problem, replace(options, is_node=is_node), plan, method, tick)
            if problem.traced == traced:
                break
        except SynthesisError:
            if problem.traced == traced:
                raise
        # A check found a trace to be wrong, and all the work before it rested on that trace.
        problem = problem.afresh()
    family.reason, family.redesign = reason, partial(designed, options, plan, method)
    if not family.verdict.settled.any():
        raise SynthesisError(
            "no law was found that brings any test state of the domain home; shrink the domain, "
            "widen any input limits, or leave basis and projection at their defaults"
        )
    family.examine_runs(family.verdict)
    for message in family.complaints():
        warn(message)
    return family


def _chosen(
    problem: NonlinearProblem, options: Options, plan: PlanOptions, method: str | None, tick: Tick
) -> MethodChoice:
    """A plant that acts in steps is planned online, unless that falls short or cannot be done."""
    if method == "online" or plan.given:
        if method not in (None, "online") or options.imply_hjb:
            raise ValueError(
                'horizon and stages belong to method="online", and degree, basis and projection '
                'to method="hjb"; leave out those of the other method'
            )
        problem.refuse_in_game('method="online"')
        start = Start(problem, False)
        if why := hindrance(problem):
            raise ValueError(f'method="online" cannot be used, since {why}')
        return MethodChoice(OnlineFamily(start, plan, options.tol, tick), "given")
    explicit = method or options.imply_hjb or problem.opponent or _may_swing(problem)
    if explicit or options.is_node or not problem.nominal.timebase.discrete:
        return _explicit(problem, options, method, tick)
    start, first = Start(problem, options.initial_law is not None), None
    reason = hindrance(problem) if start.local else "there is no LQR to end a plan"
    if reason:
        reason = f"not online, since {reason}"
    else:
        first = OnlineFamily(start, plan, options.tol, tick)
        if not (reason := first.shortfall):
            return MethodChoice(first, "chosen")
    try:
        second = _explicit(problem, options, method, tick, start).family
    except SynthesisError as cause:
        if first is None:
            raise
        return MethodChoice(first, f"chosen; extremals failed: {cause}")
    if first and not _better(
        second.check(second.origin.law(), first.verdict.starts), first.verdict
    ):
        return MethodChoice(first, f"chosen; {reason}, but extremals did no better")
    return MethodChoice(second, f"chosen: {reason}")


def _may_swing(problem: NonlinearProblem) -> bool:
    return bool((problem.scale[problem.angles] > _WIDE_ANGLE).any())


def _explicit(
    problem: NonlinearProblem,
    options: Options,
    method: str | None,
    tick: Tick,
    start: Start | None = None,
) -> MethodChoice:
    if method == "extremals" and options.imply_hjb:
        raise ValueError('degree, basis and projection belong to method="hjb"; leave them out')
    what = obstacle(problem)
    if what or method == "extremals":
        unsuited = what or 'method="extremals"'
        problem.refuse_in_game(f"{unsuited} in NonlinearNEOC, which solves it by the HJB method")
    forced = method == "hjb" or options.imply_hjb or bool(problem.opponent)
    if forced and what:
        raise ct.ControlArgument(
            f'method="hjb", which degree, basis and projection imply, cannot handle {what}; leave '
            'those out to get method="extremals", or use lqr_sensitivity'
        )
    if problem.domain.hint and not forced:
        warn(problem.domain.hint)
    reason = "given" if method or forced else _against_hjb(problem, what)
    first = None
    try:
        if forced or not reason:
            gain = affine_gain(problem.nominal)
            start = Start(problem, options.initial_law is not None)
            first = HJBFamily(start, replace(options, quick=not forced), gain, tick)
            if forced or not start.local or not (reason := _shortfall(first, options.tol, tick)):
                given = "a game" if problem.opponent else "given"
                return MethodChoice(first, given if forced else "chosen")
    except (NotAffine, SynthesisError) as cause:
        if isinstance(cause, NotAffine):
            problem.refuse_in_game(f"a plant that is not affine {cause.where}")
        if forced or (isinstance(cause, SynthesisError) and not (start and start.local)):
            raise
        reason = f"hjb failed: {cause}"
        if isinstance(cause, NotAffine):
            reason = "the plant is not affine in its inputs"
    try:
        start = start or Start(problem, False)
        second = ExtremalFamily(
            start, options.initial_law, options.tol, tick, is_node=options.is_node
        )
    except SynthesisError as cause:
        if first is None:
            raise
        return MethodChoice(first, f"chosen; extremals failed: {cause}")
    if first and not _better(second.verdict, first.verdict):
        return MethodChoice(first, f"chosen; {reason}, but extremals did no better")
    return MethodChoice(second, reason if method else f"chosen: {reason}")


def _against_hjb(problem: NonlinearProblem, what: str) -> str:
    if what:
        return f"hjb cannot handle {what}"
    if _may_swing(problem):
        return "the law may have to jump between routes"
    limited, n = problem.nominal.limits.inputs is not None, len(problem.states)
    many = n > (_MOST_LIMITED_HJB_STATES if limited else _MOST_HJB_STATES)
    exact = problem.linear and problem.quadratic_cost and not limited
    return f"{n} states are too many for polynomials" if many and not exact else ""


def _shortfall(family: HJBFamily, tol: float, tick: Tick) -> str:
    """Say how a law falls short, after a small direct solution if its check leaves doubt."""
    verdict = family.verdict
    if family.objections(verdict):
        return "the plant clips the inputs, or bends them"
    if (
        family.residual > _POOR_RESIDUAL
        and not family.origin.scheme.saturated
        and not verdict.failed.any()
    ):
        return f"hjb leaves a residual of {family.residual:.2g}"
    if not verdict.doubtful:
        return ""
    tick(0.97, "measuring the optimality gap")
    suspect, typical = verdict.gaps
    gaps = np.append(suspect, typical)
    if np.isinf(gaps).any():
        return "hjb loses states that can be saved"
    if typical.mean() > tol or gaps.max() > _POOR_WORST * tol:
        return f"hjb is up to {gaps.max():.2%} above the optimum"
    return ""


def _better(verdict: Verdict, rival: Verdict) -> bool:
    if verdict.failed.sum() != rival.failed.sum():
        return bool(verdict.failed.sum() < rival.failed.sum())
    both = np.isfinite(verdict.cost + rival.cost) & (rival.cost > 0)
    return bool(both.any() and np.mean(verdict.cost[both] / rival.cost[both]) < 1)
