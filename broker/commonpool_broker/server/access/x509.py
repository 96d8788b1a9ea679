"""Reads the names in a certificate. It verifies nothing: the TLS handshake has done that.

gRPC's own summary of a peer cannot be used for this. It gives only the first of two common names,
and cuts a name short at a zero byte, so "ops\\0x" would pass as "ops". The standard library reads
only the certificates of its own connections. The structures are those of RFC 5280, section 4.
"""

import base64
import re
from collections.abc import Iterator

#: The kinds of name: the subject's common name, and two kinds of subject alternative name.
KINDS = {"cn": "common name", "dns": "DNS name", "uri": "URI"}

_PEM = re.compile(rb"-----BEGIN (?:X509 |TRUSTED )?CERTIFICATE-----([^-]*)-----END")
_VERSION, _EXTENSIONS = 0xA0, 0xA3
# The object identifiers 2.5.4.3 and 2.5.29.17.
_COMMON_NAME, _ALTERNATIVE_NAMES = b"\x55\x04\x03", b"\x55\x1d\x11"
_ALTERNATIVE_TAGS = {"dns": 0x82, "uri": 0x86}
_ENCODINGS = {
    0x0C: "utf-8",  # UTF8String
    0x13: "ascii",  # PrintableString
    0x14: "latin-1",  # TeletexString, as OpenSSL reads it
    0x16: "ascii",  # IA5String
    0x1C: "utf-32-be",  # UniversalString
    0x1E: "utf-16-be",  # BMPString
}


def from_pem(text: bytes) -> bytes:
    """The first certificate in PEM text, as DER. Raises ValueError if there is none."""
    if match := _PEM.search(text):
        return base64.b64decode(match[1])
    raise ValueError("there is no PEM certificate")


def names(certificate: bytes, kind: str) -> list[str]:
    """The distinct names of one kind in a DER certificate. Raises ValueError if it is malformed."""
    signed = _first(_first(certificate))
    fields = [(tag, body) for tag, body in _elements(signed) if tag != _VERSION]
    _serial, _algorithm, _issuer, _validity, (_, subject), _key, *optional = fields
    if kind == "cn":
        found = _common_names(subject)
    else:
        found = _alternative_names(dict(optional).get(_EXTENSIONS), _ALTERNATIVE_TAGS[kind])
    return list(dict.fromkeys(found))


def _common_names(subject: bytes) -> Iterator[str]:
    for _, group in _elements(subject):
        for _, attribute in _elements(group):
            (_, identifier), (tag, value) = _elements(attribute)
            if identifier == _COMMON_NAME:
                if tag not in _ENCODINGS:
                    raise ValueError("a common name is not text")
                yield value.decode(_ENCODINGS[tag])


def _alternative_names(extensions: bytes | None, wanted: int) -> Iterator[str]:
    for _, extension in _elements(_first(extensions)) if extensions else ():
        (_, identifier), *_critical, (_, value) = _elements(extension)
        if identifier == _ALTERNATIVE_NAMES:
            yield from (name.decode("ascii") for t, name in _elements(_first(value)) if t == wanted)


def _first(data: bytes) -> bytes:
    for _, body in _elements(data):
        return body
    raise ValueError("an element is missing")


def _elements(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The tag and the body of each DER element in `data`."""
    at = 0
    while at < len(data):
        tag, length = data[at : at + 2]
        at += 2
        if tag & 0x1F == 0x1F or length == 0x80:
            raise ValueError("an element has a form that certificates do not use")
        if length > 0x80:
            # The low bits say how many of the next bytes hold the length.
            end = at + length - 0x80
            length, at = int.from_bytes(data[at:end]), end
        if at + length > len(data):
            raise ValueError("an element is cut short")
        yield tag, data[at : at + length]
        at += length
