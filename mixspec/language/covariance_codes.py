"""The short forms and published codes of covariance structures, as the text that they stand for."""

SHORT_FORMS = {
    "full": "Sigma_g",
    "tied": "Sigma_common",
    "diag": "omega_g * Delta_g",
    "spherical": "omega_g * I",
}

#: The codes of forms that their families write with other symbols.
EQUIVALENT_CODES = {
    "Sigma_g": ("mclust(VVV)", "corr(UUU)"),
    "Sigma_common": ("mclust(EEE)", "corr(EEE)"),
    "omega_g * Delta_g": ("mclust(VVI)", "corr(UUF)"),
    "omega_g * Delta_common": ("mclust(VEI)", "corr(UEF)"),
    "omega_common * Delta_g": ("mclust(EVI)",),
    "omega_common * Delta_common": ("mclust(EEI)", "corr(EEF)"),
    "omega_g * I": ("mclust(VII)", "corr(UFF)"),
    "omega_common * I": ("mclust(EII)", "corr(EFF)"),
}


def _build_epgmm_codes() -> dict[str, str]:
    """Return the codes of McNicholas and Murphy (2010): the letters constrain Λ, Δ, ω and Δ = I."""
    suffixes = {"C": "common", "U": "g"}
    codes = {}
    for code in "CCCC CCUC UCCC UCUC CCCU CCUU UCCU UCUU CUCU CUUU UUCU UUUU".split():  # noqa: SIM905
        diagonal = "I" if code[3] == "C" else f"Delta_{suffixes[code[1]]}"
        codes[code] = f"Lambda_{suffixes[code[0]]} + omega_{suffixes[code[2]]} * {diagonal}"
    for loadings in "CU":  # pgmm's letters constrain Λ, Ψ and Ψ = ωI
        for noise in "CU":
            codes[f"{loadings}{noise}C"] = codes[f"{loadings}C{noise}C"]
            codes[f"{loadings}{noise}U"] = codes[f"{loadings}{noise}{noise}U"]
    return codes


def _build_product_codes(
    codes: str, stems: tuple[str, ...], suffixes: dict[str, str], has_explicit_identity: bool
) -> dict[str, str]:
    """Map each of the space-separated `codes` to a product of `stems`, one per letter.

    `suffixes` gives a letter's sharing suffix; other letters mean the identity. If
    `has_explicit_identity`, an identity in the last position is written as `I`.
    """
    products = {}
    for code in codes.split():
        factors = [
            f"{stem}_{suffixes[letter]}"
            for stem, letter in zip(stems, code, strict=True)
            if letter in suffixes
        ]
        if has_explicit_identity and code[-1] not in suffixes:
            factors.append("I")
        products[code] = " * ".join(factors)
    return products


CODE_FAMILIES = {
    "epgmm": _build_epgmm_codes(),
    # Bartolucci and Chiaromonte: unconstrained, equal or fixed.
    "corr": _build_product_codes(
        "UUU UUE UUF UEE UEF UFF EEE EEF EFF FFF",
        stems=("sigma2", "nu", "Omega"),
        suffixes={"U": "g", "E": "common"},
        has_explicit_identity=True,
    ),
    # Celeux and Govaert (1995): variable, equal or the identity.
    "mclust": _build_product_codes(
        "EII VII EEI VEI EVI VVI EEE VEE EVE VVE EEV VEV EVV VVV",
        stems=("volume", "shape", "orientation"),
        suffixes={"V": "g", "E": "common"},
        has_explicit_identity=False,
    ),
}
