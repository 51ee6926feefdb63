"""Loading matplotlib for a process that draws one picture and ends."""

import sys


def load_matplotlib() -> None:
    """Import its figures without the tables of properties in their docstrings.

    Writing those takes longer than a small problem's search, and the command shows no docstring.
    """
    if "matplotlib" in sys.modules:
        return
    from matplotlib import artist

    blanks = {
        (artist, "kwdoc"): lambda _: "",
        (artist.Artist, "_update_set_signature_and_docstring"): classmethod(lambda _: None),
    }
    # A version of matplotlib that lacks one of these is merely slower to load.
    kept = {(home, name): vars(home)[name] for home, name in blanks if name in vars(home)}
    for place in kept:
        setattr(*place, blanks[place])
    try:
        import matplotlib.figure  # noqa: F401
    finally:
        for place, original in kept.items():
            setattr(*place, original)
