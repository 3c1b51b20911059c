"""Users' text, made safe for Evidently's pages."""

# Evidently writes text into a script element unescaped, and then reads it as Markdown and as
# Plotly's markup. Escapes would show in one place or another, so look-alikes stand in.
_LOOK_ALIKES = str.maketrans(
    {
        "<": "\N{SINGLE LEFT-POINTING ANGLE QUOTATION MARK}",
        ">": "\N{SINGLE RIGHT-POINTING ANGLE QUOTATION MARK}",
        "[": "\N{MATHEMATICAL LEFT WHITE SQUARE BRACKET}",
        "]": "\N{MATHEMATICAL RIGHT WHITE SQUARE BRACKET}",
    }
)


def inert(text: object) -> str:
    return str(text).translate(_LOOK_ALIKES)
