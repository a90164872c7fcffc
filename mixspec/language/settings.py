"""The statements `family`, `transform`, `censor`, `noise` and `prior`, and parameter bounds."""

import itertools
import math
from dataclasses import dataclass, field, replace
from typing import Any

from mixspec.errors import Span, SpecError, suggest_close_match
from mixspec.language import registry
from mixspec.language.formula import split_arguments
from mixspec.language.nodes import ExpressionNode, format_expression, format_name, format_number


@dataclass(frozen=True)
class Parameter:
    """A positive parameter of a family.

    Attributes
    ----------
    low, high : float
        The range in which it is estimated.
    first : float
        The value that a fit starts from.
    meaning : str
        A few words for `explain`.
    gaussian : float, optional
        The value at which the family is as good as Gaussian, if there is one.
    typical : pair of float, optional
        The range from which `Spec.sample` draws it.
    fixed : tuple, optional
        The least and greatest value at which a spec may fix it, and the error message.
    at_bounds : pair of str
        What it means that an estimate reached `low`, or `high`.
    plural : str
        Its name in those notes, if that is a plural.
    """

    low: float
    high: float
    first: float
    meaning: str = "a parameter of the family"
    gaussian: float | None = None
    typical: tuple[float, float] | None = None
    fixed: tuple[float, float, str] | None = None
    at_bounds: tuple[str, str] = ("it may lie lower", "it may lie higher")
    plural: str = ""


@dataclass(frozen=True)
class SettingSpec:
    """One alternative of `family`, `transform` or `censor`: a sum of names with arguments.

    Attributes
    ----------
    parameters : tuple
        Each parameter's name, with its sharing suffix or its fixed value.
    options : tuple
        The name and the expression of each argument that is not estimated.
    columns : tuple of str
        The columns that it applies to; empty for all that no other term names.
    additional_terms : tuple of SettingSpec
        The terms of the sum after this one.
    """

    name: str = "gaussian"
    parameters: tuple[tuple[str, str | float], ...] = ()
    options: tuple[tuple[str, ExpressionNode], ...] = ()
    columns: tuple[str, ...] = ()
    additional_terms: tuple[SettingSpec, ...] = ()
    span: Span | None = field(default=None, compare=False)

    @property
    def terms(self) -> tuple[SettingSpec, ...]:
        """The terms of the sum; `none` has no term."""
        if self.name == "none":
            return ()
        return (replace(self, additional_terms=()), *self.additional_terms)

    @property
    def is_shared(self) -> bool:
        """Whether every component has the same parameters."""
        return all(sharing != "g" for term in self.terms for _, sharing in term.parameters)

    @property
    def discrete_terms(self) -> tuple[SettingSpec, ...]:
        """The terms of a family that are discrete."""
        return tuple(term for term in self.terms if registry.families[term.name].is_discrete)

    @property
    def continuous_term(self) -> SettingSpec:
        """The term of a family that is not discrete; Gaussian by default."""
        return next((term for term in self.terms if term not in self.discrete_terms), SettingSpec())

    @property
    def is_all_discrete(self) -> bool:
        """Whether every term is discrete, including the one for the unnamed columns."""
        discrete_terms = self.discrete_terms
        has_discrete_default = any(not term.columns for term in discrete_terms)
        return has_discrete_default and len(discrete_terms) == len(self.terms)

    def get_option(self, name: str) -> ExpressionNode | None:
        """Return the expression of the option `name`, or None if it has its default."""
        return dict(self.options).get(name)

    def make_error(self, message: str) -> SpecError:
        """Return a `SpecError` with the span of this setting."""
        return SpecError(message, self.span)

    def __str__(self) -> str:
        arguments = [format_name(column) for column in self.columns]
        if any(sharing != "g" for _, sharing in self.parameters):
            for stem, sharing_or_value in self.parameters:
                if isinstance(sharing_or_value, str):
                    arguments.append(f"{stem}_{sharing_or_value}")
                else:
                    arguments.append(f"{stem} = {format_number(sharing_or_value)}")
        for keyword, node in self.options:
            value_text = format_expression(node, use_square_brackets=True)
            arguments.append(f"{keyword} = {value_text}" if keyword else value_text)
        first_term = f"{self.name}({', '.join(arguments)})" if arguments else self.name
        return " + ".join([first_term, *map(str, self.additional_terms)])


NONE_SETTING = SettingSpec("none")


def parse_setting(keyword: str, node: ExpressionNode) -> list[SettingSpec]:
    """Parse one alternative of `family`, `transform` or `censor`; a wildcard gives several."""
    if keyword != "family" and node.is_kind("name", "none"):
        return [SettingSpec("none", span=node.span)]
    term_nodes = node.split_operands("+")
    if len(term_nodes) > 1 and keyword == "transform":
        raise term_nodes[1].make_error(
            "a model has one transformation; to compare some, join them with `|`"
        )
    registered_names = list(get_registered_classes(keyword))
    term_options = [_parse_term(keyword, term_node) for term_node in term_nodes]
    alternatives = []
    for terms in itertools.product(*term_options):
        first_term, *additional_terms = sorted(
            terms, key=lambda term: (bool(term.columns), registered_names.index(term.name))
        )
        alternatives.append(
            replace(first_term, additional_terms=tuple(additional_terms), span=node.span)
        )
    if keyword == "family":
        _check_family(alternatives[0])
    elif len({term.name for term in alternatives[0].terms}) < len(term_nodes):
        raise term_nodes[-1].make_error("this limit is stated twice; keep one")
    return alternatives


def _check_family(family: SettingSpec) -> None:
    """Check that the terms of `family` assign each column to exactly one distribution."""
    column_names = [name for term in family.terms for name in term.columns]
    if len(set(column_names)) < len(column_names):
        raise family.make_error("a column is named twice; give it to one family")
    continuous_term_count = len(family.terms) - len(family.discrete_terms)
    default_term_count = sum(not term.columns for term in family.terms)
    if continuous_term_count > 1 or default_term_count > 1:
        example = "`gaussian + categorical(sex) + poisson(visits)`"
        raise family.make_error(
            f"one family takes the rest, and the discrete others name columns, as in {example}"
        )
    term = family.continuous_term
    if term.columns and not family.discrete_terms:
        raise term.make_error(
            f"cannot use this argument; `{term.name}` names no columns, as it takes them all"
        )


def get_registered_classes(keyword: str) -> dict[str, Any]:
    """Return the registry of the statement `keyword`: `family`, `transform` or `censor`."""
    if keyword == "family":
        return registry.families
    if keyword == "transform":
        return registry.transforms
    return registry.censors


def _parse_term(keyword: str, node: ExpressionNode) -> list[SettingSpec]:
    """Parse a registered name and its arguments into a term per resolution of its wildcards.

    The registered class declares the arguments. Its `parameters` are shared or fixed. Its `options`
    map keywords to allowed values, the default first; the key "" is a positional option. Any other
    name is a column.
    """
    classes = get_registered_classes(keyword)
    if node.kind not in ("name", "call") or node.name not in classes:
        hint = suggest_close_match(node.name.replace("normal", "gaussian"), classes)
        valid_names = ", ".join(f"`{name}`" for name in classes)
        raise node.make_error(f"unknown {keyword} `{node}`; {hint}write one of {valid_names}")
    parameters = getattr(classes[node.name], "parameters", {})
    options = getattr(classes[node.name], "options", {})
    arguments, columns = _parse_term_arguments(
        node, parameters, options, allow_columns=keyword == "family"
    )
    if "" in options and "" not in arguments:
        raise node.make_error(f"`{node.name}` needs a value, as in `{node.name}(0)`")
    non_default_options = tuple(
        (key, arguments[key])
        for key, allowed_values in options.items()
        if key in arguments and (str(arguments[key]),) != allowed_values[:1]
    )
    parameter_options = [arguments.get(stem, ["g"]) for stem in parameters]
    return [
        SettingSpec(
            name=node.name,
            parameters=tuple(zip(parameters, resolution, strict=True)),
            options=non_default_options,
            columns=tuple(columns),
            span=node.span,
        )
        for resolution in itertools.product(*parameter_options)
    ]


def _parse_term_arguments(
    node: ExpressionNode,
    parameters: dict[str, Parameter],
    options: dict[str, tuple[str, ...]],
    allow_columns: bool,
) -> tuple[dict[str, Any], list[str]]:
    """Return the arguments of `node` by name, and the column names among them.

    An option's value is its expression. A parameter's is a list of sharing suffixes, or of one
    fixed number.
    """
    suffixed_names = [f"{stem}_{suffix}" for stem in parameters for suffix in ("common", "g")]
    valid_forms = [*suffixed_names, *(f"{key} = ..." for key in (*parameters, *options) if key)]
    usage = f"`{node.name}` takes {', '.join(f'`{form}`' for form in valid_forms) or 'none'}"
    if node.kind == "call" and not node.children:
        raise node.make_error(f"these brackets are empty; {usage}")
    arguments: dict[str, Any] = {}
    columns = []
    for position, argument in enumerate(node.children):
        is_keyword = argument.kind == "keyword"
        value_node = argument.children[0] if is_keyword else argument
        stem, _, suffix = argument.name.rpartition("_")
        is_named_option = is_keyword and argument.name in options
        is_parameter = argument.name in parameters if is_keyword else position < len(parameters)
        value: object
        if argument.kind == "name" and stem in parameters and suffix in ("g", "common", "?"):
            key = stem
            value = ["g", "common"] if suffix == "?" else [suffix]
        elif is_named_option or ("" in options and position == 0):
            key = argument.name if is_named_option else ""
            if options[key] and str(value_node) not in options[key]:
                raise value_node.make_error(f"`{key}` is {' or '.join(options[key])}")
            value = value_node
        elif is_parameter and value_node.numeric_value is not None:
            key = argument.name if is_keyword else list(parameters)[position]
            parameter = parameters[key]
            default_message = f"`{key}` lies in [{parameter.low}, {parameter.high}]"
            low, high, message = parameter.fixed or (parameter.low, parameter.high, default_message)
            if not low <= value_node.numeric_value <= high:
                raise argument.make_error(message)
            value = [value_node.numeric_value]
        else:
            hint = suggest_close_match(argument.name, [*suffixed_names, *options], 0.8)
            if hint or argument.kind not in ("name", "string") or not allow_columns:
                raise argument.make_error(f"cannot use this argument; {hint}{usage}")
            columns.append(argument.name)
            continue
        if key in arguments:
            raise argument.make_error(f"`{key}` is given twice; remove one")
        arguments[key] = value
    return arguments, columns


@dataclass(frozen=True)
class PriorSpec:
    """A prior: `none`, `conjugate`, or `ridge` with a weight of `n_pseudo_rows`."""

    name: str = "none"
    n_pseudo_rows: float = 1.0
    span: Span | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return (
            self.name
            if self.n_pseudo_rows == 1
            else f"{self.name}(rows = {format_number(self.n_pseudo_rows)})"
        )


def parse_prior(node: ExpressionNode) -> list[PriorSpec]:
    """Parse one alternative of `prior`."""
    names = ("none", "ridge", "conjugate")
    if node.is_kind("name", *names):
        return [PriorSpec(node.name, span=node.span)]
    if not node.is_kind("call", "ridge"):
        advice = "write `none`, `ridge`, `ridge(rows = 2)` or `conjugate`"
        raise node.make_error(
            f"unknown prior `{node}`; {suggest_close_match(node.name, names)}{advice}"
        )
    positional, keywords = split_arguments(node)
    arguments = [*positional, *keywords.values()]
    n_pseudo_rows = (
        arguments[0].numeric_value if len(arguments) == 1 and set(keywords) <= {"rows"} else None
    )
    if n_pseudo_rows is None or not 1e-6 <= n_pseudo_rows <= 1e6:
        raise node.make_error("write `ridge(rows = 2)`, with a positive number of rows up to 1e6")
    return [PriorSpec("ridge", n_pseudo_rows, node.span)]


def parse_noise(node: ExpressionNode) -> list[str]:
    """Parse one alternative of `noise`."""
    if not node.is_kind("name", "none", "uniform"):
        hint = suggest_close_match(node.name, ("none", "uniform"))
        raise node.make_error(f"unknown noise `{node}`; {hint}write `none` or `uniform`")
    return [node.name]


@dataclass(frozen=True)
class NonlinearParamBounds:
    """The bounds of a nonlinear parameter of a formula. Equal bounds fix it."""

    name: str
    lower_bound: float
    upper_bound: float
    span: Span = field(compare=False)

    def __str__(self) -> str:
        if self.lower_bound == self.upper_bound:
            return f"{format_name(self.name)} = {format_number(self.lower_bound)}"
        infinities = {math.inf: "Inf", -math.inf: "-Inf"}
        endpoints = [infinities.get(bound) or format_number(bound) for bound in self.interval]
        return f"{format_name(self.name)} ~ range({', '.join(endpoints)})"

    @property
    def interval(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return self.lower_bound, self.upper_bound


def parse_bounds(
    target: ExpressionNode, operator: str, value: ExpressionNode
) -> NonlinearParamBounds:
    """Parse `period_common = 60` or `rate_g ~ range(0, 1)`."""
    name = format_name(target.name)
    if operator == "=":
        if value.numeric_value is None:
            raise value.make_error(f"a fixed value is one number, as in `{name} = 60`")
        return NonlinearParamBounds(
            target.name, value.numeric_value, value.numeric_value, target.span
        )
    infinities = {"Inf": math.inf, "-Inf": -math.inf}
    bounds = [infinities.get(str(bound), bound.numeric_value) for bound in value.children]
    if len(bounds) != 2 or bounds[0] is None or bounds[1] is None or not bounds[0] < bounds[1]:
        raise value.make_error(
            f"write `{name} ~ range(0, 1)`, with the lower bound first, or `Inf`"
        )
    return NonlinearParamBounds(target.name, bounds[0], bounds[1], target.span)
