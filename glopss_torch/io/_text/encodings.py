"""Which encoding a text is in."""

import codecs
import re

UTF8 = "utf-8-sig"
WESTERN = "cp1252"

# The code pages of scripts other than Latin that Windows and Unix tools save in.
_OTHER_SCRIPTS = ["cp1251", "koi8_r", "cp1253", "cp1255", "cp1256", "cp874"]
_OTHER_SCRIPTS += ["cp932", "euc_jp", "gb18030", "big5", "cp949"]
_WORD = re.compile(rb"[A-Za-z]*+[\x80-\xff][A-Za-z\x80-\xff]*+")
_RUN = re.compile(rb"[\x80-\xff]{3}")
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
_LOOKED_AT = 2**16  # bytes, from the first that is not ASCII


def find_encoding(data: bytes) -> str:
    """The name of a codec. Only what is not Unicode is guessed."""
    head = data[:4096]
    wide = _wide_encoding(head)
    if wide:
        return wide
    if 0 in head:
        raise ValueError("it is not text; give it the extension of its format, or save it as CSV")
    try:
        data.isascii() or data.decode()
    except UnicodeDecodeError as error:
        start = max(0, error.start - 40)
        words = [
            word for word in re.split(rb"[\x00-\x3f]+", data[start : start + _LOOKED_AT]) if word
        ]
        return _code_page([word for word in words if not word.isascii()])
    return UTF8


def check_encoding(name: str) -> None:
    """Raise unless Python can decode text with it."""
    try:
        b"a".decode(name, "ignore")
    except LookupError:
        raise ValueError(
            f"encoding={name!r} is unknown; pass one such as 'utf-8', 'cp1251' or 'shift_jis'"
        ) from None


def chosen_encoding(data: bytes, given: str | None) -> tuple[str, list[str]]:
    """The user's encoding, if the text is in it, or else our own with a note on any guess."""
    if given is None:
        encoding = find_encoding(data)
        return encoding, encoding_notes(encoding)
    try:
        data.decode(given)
    except UnicodeError as error:
        raise ValueError(f"it is not in {given} ({error}); set another `encoding`") from None
    if codecs.lookup(given).name == "utf-8":
        return UTF8, []
    return given, []


def encoding_notes(encoding: str) -> list[str]:
    """A note, if the encoding that `find_encoding` gave is a guess."""
    if encoding.startswith("utf"):
        return []
    return [f"guessed the encoding {encoding}; if names look wrong, see `encoding`"]


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, by its mark or by a zero in every second byte. Excel's "Unicode text"."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for zeros, others, name in ((head[1::2], head[::2], "le"), (head[::2], head[1::2], "be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return f"utf-16-{name}"
    return None


def _code_page(words: list[bytes]) -> str:
    """For the words that have bytes beyond ASCII."""
    text = b" ".join(words)
    if _is_western(text):
        return WESTERN
    from charset_normalizer import from_bytes

    best = from_bytes(text, cp_isolation=_OTHER_SCRIPTS).best()
    return WESTERN if best is None else best.encoding


def _is_western(text: bytes) -> bool:
    """Accents stand singly among plain letters, as in `Besançon` or `°C`. Other scripts run on.

    A detector would often take a few accented names for another code page, so it is not asked.
    """
    letters = sum(map(len, _WORD.findall(text)))
    return not _RUN.search(text) or 2 * len(_NOT_ASCII.findall(text)) < letters
