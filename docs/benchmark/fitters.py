"""Each package's way from a DataFrame to estimates with standard errors.

A fitter returns the maximised log-likelihood. Ours is the default fit. Where the response is not
Gaussian, the peers' is Laplace's approximation.
"""

import shutil
import subprocess
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np


def hglm_results(workload, data):
    import hglm

    options = {"family": workload.family, "random_dist": workload.random_dist}
    results = hglm.hglm(workload.formula, data, **options).fit(progress=False)
    assert results.converged
    assert np.isfinite(results.bse).all()
    assert results.method != "laplace"
    return results


def fit_hglm(workload, data):
    return hglm_results(workload, data).llf


def fit_glmm(workload, data):
    import glmm

    options = {"nagq": 1}
    if workload.family == "gaussian":
        options = {"reml": False, "satterthwaite": False}
    return glmm.fit(data, workload.formula, workload.family, **options).loglik


def fit_gpboost(workload, data):
    import gpboost

    options = {"group_data": np.column_stack([data[g].cat.codes for g in workload.groups])}
    if slopes := [(i + 1, x) for i, xs in enumerate(workload.groups.values()) for x in xs]:
        options["ind_effect_group_rand_coef"] = [i for i, _ in slopes]
        options["group_rand_coef_data"] = data[[x for _, x in slopes]].to_numpy()
    likelihood = "bernoulli_logit" if workload.family == "binomial" else workload.family
    model = gpboost.GPModel(likelihood=likelihood, **options)
    model.fit(
        data["y"].to_numpy(float), np.column_stack([np.ones(len(data)), data[[*workload.fixed]]])
    )
    model.get_coef(std_err=True)
    return -model.get_current_neg_log_likelihood()


def _fit_one_group(mixedlm, workload, data):
    ((group, slopes),) = workload.groups.items()
    formula, random = "y ~ " + " + ".join(workload.fixed), "~ " + " + ".join(["1", *slopes])
    results = mixedlm(formula, data, groups=data[group], re_formula=random).fit(reml=False)
    assert np.isfinite(results.bse_fe).all()
    return results.llf


def fit_mixedlm_rs(workload, data):
    import mixedlm_rs

    return _fit_one_group(mixedlm_rs.mixedlm, workload, data)


def fit_statsmodels(workload, data):
    import statsmodels.formula.api as smf

    return _fit_one_group(smf.mixedlm, workload, data)


def time_lme4(workload, data, cap):
    """Give the seconds that R measures, which leave out its start and its reading of the table."""
    call = f"lmer({workload.formula}, d, REML = FALSE)"
    if workload.family != "gaussian":
        call = f"glmer({workload.formula}, d, family = {workload.family})"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        data.to_csv(path, index=False)
        script = (
            f"suppressMessages(library(lme4)); d <- read.csv('{path.as_posix()}'); "
            + "".join(f"d${g} <- factor(d${g}); " for g in workload.groups)
            + f"t <- system.time({{m <- {call}; v <- vcov(m)}})[['elapsed']]; "
            "cat(t, format(as.numeric(logLik(m)), digits = 12))"
        )
        done = subprocess.run(
            ["Rscript", "-e", script], capture_output=True, timeout=cap, check=True
        )
    return [float(word) for word in done.stdout.split()]


FITTERS = {
    "hglm": fit_hglm,
    "glmm": fit_glmm,
    "gpboost": fit_gpboost,
    "mixedlm_rs": fit_mixedlm_rs,
    "statsmodels": fit_statsmodels,
}


def peers_for(workload):
    """List the installed peers that can fit this model."""
    names = ["glmm", "gpboost", "lme4"]
    if workload.family == "gaussian" and len(workload.groups) == 1:
        names += ["mixedlm_rs", "statsmodels"]
    return [n for n in names if (shutil.which("Rscript") if n == "lme4" else find_spec(n))]
