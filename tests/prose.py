"""Compare the numbers in the manual and the tutorials with the output of their code."""

import re

NUMBER = r"-?\d[\d,]*(?:\.\d+)?"


def find_unsupported_numbers(pieces):
    """List the numbers in bold that the output above does not hold, to the digits quoted.

    `pieces` are pairs of a kind, "output" or "prose", and a text.
    """
    printed_numbers = []
    unsupported_numbers = []
    for kind, text in pieces:
        if kind == "output":
            printed_numbers = [
                float(number.replace(",", "")) for number in re.findall(NUMBER, text)
            ]
            continue
        for quoted in re.findall(rf"\*\*({NUMBER})\*\*", text.replace("−", "-")):
            tolerance = 0.501 * 10.0 ** -len(quoted.partition(".")[2])
            if all(
                abs(float(quoted.replace(",", "")) - number) > tolerance
                for number in printed_numbers
            ):
                unsupported_numbers.append(quoted)
    return unsupported_numbers
