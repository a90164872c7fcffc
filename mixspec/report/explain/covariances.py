"""A covariance in words and in mathematics, and its name in the literature."""

from mixspec.errors import format_count
from mixspec.language import formula
from mixspec.language.covariance_codes import EQUIVALENT_CODES
from mixspec.language.covariance_forms import CovarianceForm, CovarianceSymbol
from mixspec.language.covariances import list_published_codes
from mixspec.language.statements import ModelGrid
from mixspec.report.display import MathBlock, ReportBlock, TextBlock
from mixspec.report.explain.symbols import describe_symbol

_CODE_CITATIONS = {
    "epgmm": "McNicholas and Murphy, 2010",
    "corr": "Bartolucci and Chiaromonte",
    "mclust": "Celeux and Govaert, 1995",
}
_MODEL_NAMES = {
    "Sigma_g": "unconstrained: {}, scikit-learn's full",
    "Sigma_common": "one covariance for all: {}, scikit-learn's tied",
    "omega_g * Delta_g": "diagonal: {}, scikit-learn's diag",
    "omega_g * I": "spherical: {}, scikit-learn's spherical",
    "omega_common * I": "equal spheres, the model behind k-means: {}",
    "omega_g * Delta_common": "diagonal with a shared shape: {}",
    "omega_common * Delta_common": "one diagonal for all: {}",
    "omega_common * Delta_g": "diagonal with a shared volume: {}",
    "Lambda_g + omega_g * Delta_g": "mixture of factor analysers (McLachlan, Peel and Bean, 2003)",
    "Lambda_g + omega_common * Delta_common": "mixture of factor analysers, with Ψ shared",
    "Lambda_g + omega_g * I": "mixture of probabilistic PCA (Tipping and Bishop, 1999)",
}
_SHARING_PHRASES = {
    "g": "each component has its own",
    "common": "all components share one",
    "fixed": "the spec fixes the",
}


def get_literature_name(form: CovarianceForm, model_grid: ModelGrid) -> str:
    """Name a model as the literature does."""
    codes = ", ".join(EQUIVALENT_CODES.get(str(form), ()))
    names = [_MODEL_NAMES[str(form)].format(codes)] if str(form) in _MODEL_NAMES else []
    has_factor_means = any(
        formula.is_factor_mean(node)
        for statement in model_grid.mean_statements
        for node in statement.alternatives
    )
    if has_factor_means and form.get_symbol("spread"):
        if any(family.name == "t" for family in model_grid.family):
            name = "mixture of common t-factor analysers, MCtFA"
        else:
            name = "mixture of common factor analysers, MCFA"
        names.append(f"{name} (Baek and McLachlan, 2011)")
    names += [
        f"{code} ({_CODE_CITATIONS[code.partition('(')[0]]})" for code in list_published_codes(form)
    ]
    return "; ".join(names)


def _format_covariance_term(form: CovarianceForm, *, use_latex: bool, subscript: str) -> str:
    """Format one term of a sum. `subscript` distinguishes several sets of random effects."""

    def format_symbol(role: str) -> str:
        symbol = form.get_symbol(role)
        if symbol is None:
            return ""
        description = describe_symbol(symbol, form)
        letter = description.latex if use_latex else description.letter
        if not symbol.stem and symbol.argument and symbol.argument.kind == "number":
            letter = str(symbol.argument)
        return f"{letter}_g" if symbol.sharing == "g" else letter

    transpose = r"^\top" if use_latex else "'"
    diag = r"\mathrm{diag}" if use_latex else "diag"
    size = format_symbol("size")
    profile = format_symbol("profile")
    frame = format_symbol("frame")
    effects = format_symbol("effects")
    stems = {symbol.stem for symbol in form.symbols}
    factors = []
    if form.has_factors:
        loadings = format_symbol("loadings")
        factors += [loadings, format_symbol("spread"), loadings + transpose, "+"]
    factors += [format_symbol("whole"), size]
    if effects:
        design = f"Z{subscript}"
        factors += [design, effects.replace("D", f"D{subscript}"), design + transpose]
    elif "nu" in stems:
        factors += [f"{diag}({profile})", frame, f"{diag}({profile})"]
    elif "orientation" in stems:
        factors += [frame, profile, frame + transpose]
    elif frame or profile or form.get_symbol("whole"):
        factors += [profile, frame]
    else:
        factors.append("I")
    return " ".join(factor for factor in factors if factor)


def format_covariance_equation(form: CovarianceForm) -> MathBlock:
    """Format the equation for Σ_g, with the subscript g on component-specific symbols."""
    full_matrix = form.get_symbol("whole")
    if full_matrix and full_matrix.sharing == "g":
        kind = "free" if full_matrix.stem == "Sigma" else "constrained"
        return MathBlock(rf"\Sigma_g \text{{ {kind}}}", f"Σ_g {kind}")
    has_several_effects = sum(symbol.role == "effects" for symbol in form.all_symbols) > 1
    latex_terms = []
    unicode_terms = []
    for term_number, term in enumerate([*form.added_forms, form], 1):
        subscript = str(term_number) if has_several_effects else ""
        latex_terms.append(_format_covariance_term(term, use_latex=True, subscript=subscript))
        unicode_terms.append(_format_covariance_term(term, use_latex=False, subscript=subscript))
    return MathBlock(r"\Sigma_g = " + " + ".join(latex_terms), "Σ_g = " + " + ".join(unicode_terms))


def _describe_random_effects(
    symbol: CovarianceSymbol, term: CovarianceForm, unit_noun: str
) -> list[ReportBlock]:
    assert symbol.argument is not None
    text = (
        f"Each {unit_noun} departs from its component's mean by random effects on "
        f"`{symbol.argument}`. Z holds those terms, and D is the covariance of the effects: "
        f"{_SHARING_PHRASES[symbol.sharing]} D"
    )
    text += ", up to a size λ of its own." if term.get_symbol("size") else "."
    if symbol.is_independent:
        text += " The effects are uncorrelated, so D is diagonal."
    if "mean" in symbol.argument.list_names():
        text += (
            f" Here `mean` is the component's own pattern, so each {unit_noun} shows that pattern "
            "at an amplitude of its own."
        )
    return [TextBlock(text)]


def _describe_serial_correlation(
    symbol: CovarianceSymbol, term: CovarianceForm, unit_noun: str
) -> list[ReportBlock]:
    axis_text = (
        f"in `{symbol.index_variable}`" if symbol.index_variable else "in the order of the columns"
    )
    subscript = "_g" if symbol.sharing == "g" else ""
    return [
        TextBlock(
            f"Two values of one {unit_noun} are less correlated the further apart they lie "
            f"{axis_text}. ρ is the correlation at a distance of 1, and "
            f"{_SHARING_PHRASES[symbol.sharing]} ρ."
        ),
        MathBlock(
            rf"\Omega{subscript}(s, t) = \rho{subscript}^{{|s - t|}}",
            f"Ω{subscript}(s, t) = ρ{subscript}^|s − t|",
        ),
    ]


def _describe_level_variances(
    symbol: CovarianceSymbol, term: CovarianceForm, unit_noun: str
) -> list[ReportBlock]:
    if symbol.index_variable is None:
        return []
    text = f"The residual variance differs between the levels of `{symbol.index_variable}`."
    return [TextBlock(text)]


def _describe_antedependence(
    symbol: CovarianceSymbol, term: CovarianceForm, unit_noun: str
) -> list[ReportBlock]:
    assert symbol.argument is not None
    order = int(symbol.argument.value)
    lag_text = "column" if order == 1 else format_count(order, "column")
    return [
        TextBlock(
            f"Antedependence of order {order}: each column is regressed on the {lag_text} just "
            "before it, and earlier columns add nothing. The slopes and variances may change from "
            f"column to column, and {_SHARING_PHRASES[symbol.sharing]} set of them."
        ),
        MathBlock(
            rf"(\Sigma_g^{{-1}})_{{jk}} = 0 \text{{ if }} |j - k| > {order}",
            f"Σ_g⁻¹(j, k) = 0 if |j − k| > {order}",
        ),
    ]


#: The symbols that a formula alone does not make clear.
_SYMBOL_DESCRIBERS = {
    "random": _describe_random_effects,
    "ar1": _describe_serial_correlation,
    "Delta": _describe_level_variances,
    "ante": _describe_antedependence,
}


def describe_covariance(
    form: CovarianceForm, model_grid: ModelGrid, unit_noun: str
) -> list[ReportBlock]:
    """Explain one covariance. `unit_noun` names what is clustered: "row" or "subject"."""
    blocks: list[ReportBlock] = [format_covariance_equation(form)]
    for term in [*form.added_forms, form]:
        for symbol in term.symbols:
            if symbol.stem in _SYMBOL_DESCRIBERS and (symbol.role != "whole" or symbol.argument):
                blocks += _SYMBOL_DESCRIBERS[symbol.stem](symbol, term, unit_noun)
    if form.added_forms and not any(symbol.stem == "ar1" for symbol in form.symbols):
        blocks.append(
            TextBlock("The last term is the residual: an independent error in each value.")
        )
    name = get_literature_name(form, model_grid)
    if name:
        blocks.append(TextBlock(f"In the literature: {name}."))
    return blocks
