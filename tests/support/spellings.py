"""Random valid ways to write a number and to save a text, for the readers' tests."""

import gzip

from hypothesis import strategies as st

seeds = st.integers(0, 2**32 - 1)


def one_of(rng, *choices):
    return choices[rng.integers(len(choices))]


def number_style(rng):
    """A function that spells a float without losing a digit."""
    form = one_of(rng, "{!r}", "{:.16e}", "{:+.17g}", "{:25.16E}")
    letter = one_of(rng, "e", "E", "D", "d")
    return lambda x: form.format(float(x)).lower().replace("e", letter)


def blank(rng):
    return one_of(rng, " ", "   ", "\t")


def saved(rng, lines, comments=True):
    """The bytes of a file with these lines."""
    if comments and rng.random() < 0.3:
        lines = [line + one_of(rng, "", "  ", " ! é", " # 1 2", "\n") for line in lines]
    text = "\n".join([*lines, ""]).replace("\n", one_of(rng, "\n", "\n", "\r\n", "\r"))
    data = text.encode(one_of(rng, "utf-8", "utf-8", "utf-8-sig", "utf-16"))
    return gzip.compress(data, mtime=0) if rng.random() < 0.2 else data
