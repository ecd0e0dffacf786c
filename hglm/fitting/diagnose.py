"""Look at where a search ended, and say what is wrong or special about it."""

from __future__ import annotations

from hglm.fitting.findings import Finding
from hglm.likelihood.problem import Problem
from hglm.optimize import Optimum


def diagnose(problem: Problem, optimum: Optimum) -> list[Finding]:
    """List the findings of a fit."""
    findings = []
    natural = problem.parameters.natural(optimum.theta)
    for place, label in enumerate(problem.parameters.labels):
        if label.kind == "variance" and natural[place] == 0:
            findings.append(Finding("boundary", f"{label.name} is zero.", (place,)))
    if not optimum.converged:
        findings.append(Finding("convergence", f"The fit did not converge: {optimum.message}."))
    return findings
