"""Run the translations of docs/translation.md on both sides, and print their figures together.

Each row gives the log-likelihood and the number of parameters, unless its title says otherwise.
A peer that is not installed is named and skipped.
"""

import argparse
import subprocess
import tempfile

import numpy as np
import pandas as pd
from timing import get_r_version, print_header, print_row

import mixspec as ms

PBC = ms.datasets.load("pbc").data
CHICKS = ms.datasets.load("chick_weight").data
SEIZURES = ms.datasets.load("seizures").data
VOTERS = ms.datasets.load("election")
SEIZURES = SEIZURES.assign(
    yes=SEIZURES["seizures"].clip(upper=9), no=(9 - SEIZURES["seizures"]).clip(0)
)
RATINGS = VOTERS.data.iloc[:, :6]
IRIS = ms.datasets.load("iris")
KNOWN = IRIS.labels.where(np.arange(150) % 50 < 25)
CEILING = "Surv(pmin(albumin, 4), albumin < 4)"
FLOOR = 'Surv(pmax(bili, 0.5), bili > 0.5, type = "left")'
R_SETUP = """
pbc <- read.csv("pbc.csv"); pbc$y <- log(pbc$bili)
chicks <- transform(data.frame(ChickWeight), Chick = as.integer(as.character(Chick)))
trial <- read.csv("trial.csv"); voters <- read.csv("voters.csv")
items <- function(right) as.formula(paste0("cbind(", toString(names(voters)[1:6]), ") ~ ", right))
x <- iris[, 1:4]; species <- as.integer(iris$Species)
training <- which((0:149) %% 50 < 25); known <- replace(species, -training, NA)
both <- function(fit) c(logLik(fit), attr(logLik(fit), "df"))
set.seed(0)
"""


def make_fit_call(spec, data=PBC, **options):
    """Return a call that fits a spec, and gives its log-likelihood and number of parameters."""
    id_option = {}
    if data is PBC:
        id_option["id"] = "id"
    elif data is CHICKS:
        id_option["id"] = "Chick"

    def call():
        fit = ms.fit(spec, data, n_jobs=1, progress=False, **{**id_option, **options})
        return fit.loglik, fit.n_params

    return spec, call


def build_lmer_code(effects):
    return f"both(lmer(y ~ years + {effects}, pbc, REML = FALSE))"


def build_hlme_code(shared_arguments, class_arguments="", fixed="y ~ years"):
    """Return R code that fits two classes from six random starts around the fit of one."""
    call = f'hlme({fixed}, subject = "id", data = pbc{shared_arguments}'
    return (
        f"one <<- {call}); fits <- lapply(1:6, function(start) "
        f"{call}, ng = 2, mixture = ~years{class_arguments}, B = random(one))); "
        "c(max(sapply(fits, `[[`, 'loglik')), length(fits[[1]]$best))"
    )


def build_lcmm_case(link, transform):
    """Return the R code, the title and our call for one class under `link`."""
    call = f'lcmm(albumin ~ years, random = ~1, subject = "id", data = pbc, link = {link})'
    spec = f"G = 1; albumin ~ years + (1 | id); transform ~ {transform}"
    return f"fit <- {call}; c(fit$loglik, length(fit$best))", *make_fit_call(spec)


def build_survreg_case(response, extra_arguments, spec):
    return f"both(survreg({response} ~ years, pbc, {extra_arguments}))", *make_fit_call(
        f"G = 1; {spec}", id=None
    )


def build_selm_case(formula, extra_arguments, spec, data=PBC):
    code = f"fit <- selm({formula}, {extra_arguments}); c(fit@logL, fit@size[['n.param']])"
    return code, *make_fit_call(f"G = 1; {spec}", data, id=None)


def build_flexmix_code(formula, extra_arguments=""):
    control = "control = list(minprior = 0, tolerance = 1e-8, iter.max = 500)"
    return f"both(stepFlexmix({formula}, data = pbc, k = 2, nrep = 3, {control}{extra_arguments}))"


def build_glmer_code(response, family, saturated_loglik):
    """Add `saturated_loglik`, which glmer subtracts when nAGQ > 1."""
    fit = f"glmer({response} ~ period + (1 | id), trial, {family}, nAGQ = 25)"
    return f"both({fit}) + c(with(trial, sum({saturated_loglik})), 0)"


def build_polca_code(right_hand_side, extra_arguments=""):
    call = (
        f'poLCA(items("{right_hand_side}"), voters, 2, nrep = 3, calc.se = FALSE{extra_arguments})'
    )
    return f"fit <- {call}; c(fit$llik, fit$npar)"


def build_teigen_code(
    model, extra_arguments='dfupdate = "numeric"', start="list(NULL, NULL, species)"
):
    return (
        f'fit <- teigen(x, 3, "{model}", {start}, scale = FALSE, eps = c(1e-3, 1e-4), '
        f"maxit = c(50, 2000), {extra_arguments}); c(fit$logl, (2 * fit$logl - fit$bic) / log(150))"
    )


def count_training_errors(spec, components):
    classifier = ms.discriminant(spec, IRIS.data, IRIS.labels, components, n_jobs=1)
    return ((classifier.predict(IRIS.data) != IRIS.labels).sum(),)


def make_unlabelled_loglik_call(known):
    """Fit with known labels, and give the likelihood of the rows as if they had none."""

    def call():
        fit = ms.fit("G = 3", IRIS.data, known=known)
        return fit.logpdf(IRIS.data).sum(), fit.n_params

    return "G = 3, with known=; logpdf(data).sum()", call


def compute_merge_entropies():
    fit = ms.fit("G = 4; cov ~ Sigma_common", IRIS.data, init=1 + np.arange(150) // 38, tol=1e-9)
    memberships = [fit.merge(k).membership.to_numpy() for k in (4, 3, 2)]
    return [-(z * np.log(z + 1e-300)).sum() for z in memberships]


def make_species_init_call(spec, **options):
    return make_fit_call(f"G = 3; {spec}", IRIS.data, init=IRIS.labels, **options)


LINE = "log(bili) ~ years"
SERIAL = "sigma2_common * ar1(rho_common, years)"
ML = 'method = "ML"'
EXACT = "control = emControl(tol = 1e-12)"
#: By package: the R code, a title, and the mixspec call.
CASES = {
    "poLCA": [
        (
            build_polca_code("1", ", na.rm = FALSE"),
            *make_fit_call("G = 2; family ~ categorical", RATINGS),
        ),
        (build_polca_code("1"), *make_fit_call("G = 2; family ~ categorical", RATINGS.dropna())),
        (
            build_polca_code("party"),
            *make_fit_call(
                "G = 2; family ~ categorical; prop ~ party",
                RATINGS.dropna(),
                covariates=VOTERS.labels[RATINGS.notna().all(axis=1)].to_frame(),
            ),
        ),
    ],
    "lme4": [
        (
            build_glmer_code("seizures", "poisson", "dpois(seizures, seizures, TRUE)"),
            *make_fit_call("G = 1; seizures ~ period + (1 | id); family ~ poisson", SEIZURES),
        ),
        (
            build_glmer_code("cbind(yes, no)", "binomial", "dbinom(yes, 9, yes / 9, TRUE)"),
            *make_fit_call(
                "G = 1; cbind(yes, no) ~ period + (1 | id); family ~ binomial", SEIZURES
            ),
        ),
        *(
            (
                build_lmer_code(random_effect_term),
                *make_fit_call(f"G = 1; {LINE} + {random_effect_term}"),
            )
            for random_effect_term in ("(1 | id)", "sex + (years | id)", "(years || id)")
        ),
    ],
    "nlme": [
        (
            f"both(lme(y ~ years, pbc, list(id = pdDiag(~years)), {ML}))",
            *make_fit_call(f"G = 1; {LINE} + (1 + years || id)"),
        ),
        (
            f"both(gls(y ~ years, pbc, corCAR1(form = ~ years | id), {ML}))",
            *make_fit_call(f"G = 1; {LINE}; cov ~ {SERIAL}"),
        ),
        (
            f"both(gls(y ~ years, pbc, corExp(form = ~ years | id, nugget = TRUE), {ML}))",
            *make_fit_call(f"G = 1; {LINE}; cov ~ {SERIAL} + omega_common * I"),
        ),
        (
            f"both(lme(y ~ years, pbc, ~ 1 | id, corCAR1(form = ~years), {ML}))",
            *make_fit_call(f"G = 1; {LINE} + (1 | id); cov ~ {SERIAL}"),
        ),
        (
            f"both(lme(y ~ years, pbc, ~ 1 | id, weights = varIdent(form = ~ 1 | sex), {ML}))",
            *make_fit_call(f"G = 1; {LINE} + (1 | id); cov ~ omega_common * Delta_common(sex)"),
        ),
        (
            f"both(gls(weight ~ Time, chicks, corAR1(form = ~ 1 | Chick), {ML}))",
            *make_fit_call(
                "G = 1; weight ~ Time; cov ~ sigma2_common * ar1(rho_common)", CHICKS, column="Time"
            ),
        ),
    ],
    "lcmm": [
        (build_hlme_code(""), *make_fit_call(f"G = 2; {LINE}; cov ~ omega_common * I")),
        (build_hlme_code(", random = ~years"), *make_fit_call(f"G = 2; {LINE} + (1 + years | id)")),
        (
            build_hlme_code(", random = ~years, idiag = TRUE"),
            *make_fit_call(f"G = 2; {LINE} + (1 + years || id)"),
        ),
        (
            build_hlme_code(", random = ~1", ", classmb = ~sex", "y ~ years + age"),
            *make_fit_call(f"G = 2; {LINE} + common(age) + (1 | id); prop ~ sex"),
        ),
        (
            build_hlme_code(", random = ~1", ", nwg = TRUE"),
            *make_fit_call(f"G = 2; {LINE}; cov ~ volume_g * random_common(1) + omega_common * I"),
        ),
        (
            build_hlme_code(", cor = AR(years)"),
            *make_fit_call(f"G = 2; {LINE}; cov ~ {SERIAL} + omega_common * I"),
        ),
        build_lcmm_case(
            '"4-manual-splines", intnodes = c(3, 4), range = c(1, 9)',
            "spline(knots = [1, 3, 4, 9])",
        ),
        build_lcmm_case('"5-quant-splines"', "spline(knots = 5)"),
    ],
    "survival": [
        build_survreg_case(CEILING, 'dist = "gaussian"', "albumin ~ years; censor ~ above(4)"),
        build_survreg_case(FLOOR, 'dist = "gaussian"', "bili ~ years; censor ~ below(0.5)"),
        build_survreg_case(
            FLOOR, 'dist = "lognormal"', "bili ~ years; censor ~ below(0.5); transform ~ log"
        ),
        build_survreg_case(
            CEILING,
            'dist = "t", parms = 5',
            "albumin ~ years; censor ~ above(4); family ~ t(df = 5)",
        ),
    ],
    "sn": [
        build_selm_case("albumin ~ years", "data = pbc", "albumin ~ years; family ~ skew_normal"),
        build_selm_case("albumin ~ years", '"ST", data = pbc', "albumin ~ years; family ~ skew_t"),
        build_selm_case(
            "albumin ~ years",
            '"ST", data = pbc, fixed.param = list(nu = 4)',
            "albumin ~ years; family ~ skew_t(df = 4)",
        ),
        build_selm_case(
            "cbind(Sepal.Length, Sepal.Width) ~ 1",
            "data = iris",
            "family ~ skew_normal",
            IRIS.data.iloc[:, :2],
        ),
    ],
    "flexmix": [
        (
            "both(stepFlexmix(seizures ~ period | id, data = trial, k = 2, nrep = 3, "
            'model = FLXMRglm(family = "poisson", offset = log(trial$base))))',
            *make_fit_call(
                "G = 2; seizures ~ period + offset(log(base)); family ~ poisson", SEIZURES, id="id"
            ),
        ),
        (
            "high <- 1 * (as.matrix(na.omit(voters[1:6])) > 2); "
            "both(stepFlexmix(high ~ 1, k = 2, nrep = 3, model = FLXMCmvbinary()))",
            *make_fit_call("G = 2; family ~ binomial", RATINGS.dropna() > 2),
        ),
        (build_flexmix_code("y ~ years"), *make_fit_call(f"G = 2; {LINE}", id=None)),
        (build_flexmix_code("y ~ years | id"), *make_fit_call(f"G = 2; {LINE}")),
        (
            build_flexmix_code("y ~ years | id", ", concomitant = FLXPmultinom(~sex)"),
            *make_fit_call(f"G = 2; {LINE}; prop ~ sex"),
        ),
        (
            build_flexmix_code(
                "y ~ years | id", ", model = FLXMRglmfix(fixed = ~age, varFix = TRUE)"
            ),
            *make_fit_call(f"G = 2; {LINE} + common(age); cov ~ omega_common * I"),
        ),
        (
            build_flexmix_code(". ~ . | id", ", model = FLXMRlmm(y ~ years, random = ~1)"),
            *make_fit_call(f"G = 2; {LINE}; cov ~ random_g(1) + omega_g * I"),
        ),
    ],
    "mclust": [
        (
            f'c(me(x, "VEV", unmap(species), {EXACT})$loglik, nMclustParams("VEV", 4, 3))',
            *make_species_init_call("cov ~ mclust(VEV)"),
        ),
        (
            f'c(me(x, "VVV", unmap(species), priorControl(), {EXACT})$loglik, 44)',
            *make_species_init_call("prior ~ conjugate"),
        ),
        (
            f'fit <- MclustSSC(x, known, modelNames = "VVV", {EXACT}); c(fit$loglik, fit$df)',
            "G = 3, with known=",
            make_fit_call("G = 3", IRIS.data, known=KNOWN)[1],
        ),
        (
            'fit <- MclustDA(x, species, modelType = "EDDA", modelNames = "VVV"); '
            "c(fit$loglik, fit$df)",
            *make_unlabelled_loglik_call(IRIS.labels),
        ),
        (
            'sum(predict(MclustDA(x, species, modelType = "EDDA"))$classification != species)',
            "discriminant, training errors",
            lambda: count_training_errors("cov ~ mclust(?)", 1),
        ),
        (
            "sum(predict(MclustDA(x, species))$classification != species)",
            "discriminant with components=range(1, 6), training errors",
            lambda: count_training_errors("cov ~ mclust(?)", range(1, 6)),
        ),
        (
            'fit <- Mclust(x, 4, "EEE"); '
            f'fit$z <- me(x, "EEE", unmap(1 + (0:149) %/% 38), {EXACT})$z; '
            "sapply(clustCombi(fit)$combiz[4:2], function(z) -sum(z * log(z + 1e-300)))",
            "merge(k), the entropy at 4, 3 and 2 clusters",
            compute_merge_entropies,
        ),
    ],
    "teigen": [
        (build_teigen_code("UUUU"), *make_species_init_call("cov ~ mclust(VVV); family ~ t")),
        (build_teigen_code("UUCU"), *make_species_init_call("cov ~ mclust(VEV); family ~ t")),
        (
            build_teigen_code("CCCC"),
            *make_species_init_call("cov ~ mclust(EEE); family ~ t(df_common)"),
        ),
        (
            build_teigen_code("UICC"),
            *make_species_init_call("cov ~ mclust(VEI); family ~ t(df_common)"),
        ),
        (
            build_teigen_code("CIIC"),
            *make_species_init_call("cov ~ mclust(EII); family ~ t(df_common)"),
        ),
        (build_teigen_code("UCUU"), *make_species_init_call("cov ~ mclust(VVE); family ~ t")),
        (build_teigen_code("UUUU", "gauss = TRUE"), *make_species_init_call("cov ~ mclust(VVV)")),
        (build_teigen_code("UUUC", "gauss = TRUE"), *make_species_init_call("cov ~ mclust(VVV)")),
        (
            build_teigen_code("UUUU", "dfstart = 4, dfupdate = FALSE"),
            *make_species_init_call("family ~ t(df = 4)"),
        ),
        (
            build_teigen_code("UUUC", "dfstart = 4, dfupdate = FALSE"),
            *make_species_init_call("family ~ t(df = 4)"),
        ),
        (
            build_teigen_code(
                "UUUC", "gauss = TRUE, known = species, training = training", '"uniform"'
            ),
            *make_unlabelled_loglik_call(KNOWN),
        ),
    ],
    "pgmm": [
        (
            "zlist <- list(NULL, NULL, species); fit <- pgmmEM(x, 3, 1, zstart = 3, "
            f'zlist = zlist, modelSubset = "{code}", tol = 1e-4); -fit$bic[["{code}"]][1]',
            f"G = 3; q = 1; cov ~ epgmm({code}), BIC",
            lambda code=code: [
                ms.fit(f"G = 3; q = 1; cov ~ epgmm({code})", IRIS.data, init=IRIS.labels).bic
            ],
        )
        for code in ("UCU", "CUC", "CCUU")
    ],
    "EMMIXmfa": [
        (
            f"fit <- {call}, nkmeans = 2, nrandom = 2, tol = 1e-9, "
            "itmax = 1000); c(fit$logL, (fit$BIC + 2 * fit$logL) / log(150))",
            *make_fit_call(f"G = 3; {spec}", IRIS.data),
        )
        for call, spec in (
            (
                'mfa(x, 3, 1, sigma_type = "unique", D_type = "common"',
                "q = 1; cov ~ Lambda_g + Psi_common",
            ),
            (
                "mcfa(x, 3, 2",
                "q = 2; cov ~ Lambda_common * Phi_g + Psi_common; mean ~ Lambda_common * xi_g",
            ),
        )
    ],
}


def run_r_code(package, codes):
    """Return the values of each piece of code, from one R process."""
    template = (
        "invisible(capture.output(result <- local({{{}}}))); "
        "cat('\\n=', format(result, digits = 12), '\\n')"
    )
    script = "\n".join([f"library({package})", R_SETUP, *map(template.format, codes)])
    with tempfile.TemporaryDirectory() as directory:
        PBC.to_csv(f"{directory}/pbc.csv", index=False)
        SEIZURES.to_csv(f"{directory}/trial.csv", index=False)
        RATINGS.join(VOTERS.labels).to_csv(f"{directory}/voters.csv", index=False)
        process = subprocess.run(
            ["Rscript", "-"], input=script, cwd=directory, capture_output=True, text=True
        )
    if process.returncode:
        raise RuntimeError(f"{package} failed:\n{process.stderr}")
    return [line.split()[1:] for line in process.stdout.splitlines() if line.startswith("= ")]


def format_values(values):
    return ", ".join(f"{x:.3f}".removesuffix(".000") for x in pd.to_numeric(list(values)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    print_header("Peer", "In mixspec", "Its figures", "Ours")
    for package in parser.parse_args().only:
        version = get_r_version(package)
        if not version:
            print_row(package, "not installed", "", "")
            continue
        results = run_r_code(package, [code for code, *_ in CASES[package]])
        for (_, title, call), peer_values in zip(CASES[package], results, strict=True):
            title = title.replace("|", "\\|")
            print_row(
                f"{package} {version}", title, format_values(peer_values), format_values(call())
            )
