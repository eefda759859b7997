"""Taking keys, signatures and ids out of what Bybit says, before it is shown or saved."""

import re
from collections.abc import Iterable
from typing import Any
from urllib.parse import unquote, unquote_plus

MASK = "***"

# Fields that name an account, a key or a connection: uid, userID, conn_id, ips and so on.
_NAMES = (
    r"\w*[a-z]I[dD]s?|(?i:\w*uids?|(?!req_id)\w*_ids?|ids?|ips?|note|remark|api_?key|secret|sign"
    r"|signature|rsaPublicKey|e?mail|mobile|(?:user|nick)_?name|kyc\w*|\w*referral\w*|\w*address)"
)
_PRIVATE_FIELD = re.compile(_NAMES)
_CURSOR_IN_QUERY = re.compile(r"(?<=\bcursor=)[^&]+")
# Of a key's description, only these are kept, so that a field added later cannot leak.
_KEY_FIELDS = {"readOnly", "permissions", "deadlineDay", "expiredAt", "type", "unified", "uta"}
_PROSE_FIELDS = {"retMsg", "ret_msg", "retExtInfo", "ext_info", "msg", "message"}
_FIELD_IN_PROSE = re.compile(rf"""("(?:{_NAMES})"\s*:\s*)(?:"[^"]*"?|\[[^\]]*\]?|\d+)""")
_ID_IN_PROSE = re.compile(r"(?i)((?:\b|_|u|user|member|account)id\W{0,4})\d+")
_PRIVATE_IN_PROSE = re.compile(
    r"[A-Za-z0-9+=_]{32,}"  # a signature, or a token
    r"|[\w.+-]{1,64}@[\w-]+\.[\w.]+"
    r"|\b\d{1,3}(?:\.\d{1,3}){3}\b"
    r"|(?i:\b(?:[0-9a-f]{0,4}:){3,7}[0-9a-f]{1,4}\b|\b[0-9a-f:]{3,30}::[0-9a-f:]+)"
    r"|(?<![\d.])\d{7,}(?![\dA-Z]|-[CP]\b)"  # but not 1000000MOGUSDT, nor a strike
)
# A shorter value would match by chance: in a message, and in any other field.
_SHORTEST_IN_PROSE, _SHORTEST_ANYWHERE = 4, 6
_MOST_IDS, _LONGEST_PROSE, _LONGEST_QUOTE = 500, 2_000, 300


class Redactor:
    def __init__(self, secrets: Iterable[str]) -> None:
        self._secrets = {each.strip() for each in secrets} - {""}
        self._ids: set[str] = set()
        self._cursors: dict[str, str] = {}

    def learn(self, value: object, *, is_private: bool = False) -> None:
        """Note the ids in a private reply, so that they are found wherever else they stand."""
        if isinstance(value, dict):
            for name, inner in value.items():
                self.learn(inner, is_private=is_private or bool(_PRIVATE_FIELD.fullmatch(name)))
        elif isinstance(value, list):
            for inner in value:
                self.learn(inner, is_private=is_private)
        elif is_private and isinstance(value, str | int) and len(self._ids) < _MOST_IDS:
            self._ids.add(str(value))

    def prose(self, text: str) -> str:
        for secret in sorted(self._secrets, key=len, reverse=True):
            if len(secret) >= _SHORTEST_IN_PROSE:
                text = re.sub(re.escape(secret), MASK, text, flags=re.IGNORECASE)
        text = self._without_known(text[:_LONGEST_PROSE], _SHORTEST_IN_PROSE)
        text = _ID_IN_PROSE.sub(rf"\1{MASK}", _FIELD_IN_PROSE.sub(rf'\1"{MASK}"', text))
        return _PRIVATE_IN_PROSE.sub(MASK, text)

    def quote(self, text: str) -> str:
        """One short line, which a terminal will not act on."""
        printable = "".join(c if c.isprintable() else " " for c in self.prose(text))
        return " ".join(printable.split())[:_LONGEST_QUOTE]

    def document(self, value: Any, *, is_prose: bool = False) -> Any:
        """The same JSON, of the same types, with whatever is private blanked."""
        if isinstance(value, dict):
            if isinstance(cursor := value.get("nextPageCursor"), str) and cursor:
                value = value | {"nextPageCursor": self._page_name(unquote(cursor))}
            describes_a_key = "readOnly" in value or "apiKey" in value
            return {
                name: _blank(inner)
                if _PRIVATE_FIELD.fullmatch(name) or (describes_a_key and name not in _KEY_FIELDS)
                else self.document(inner, is_prose=is_prose or name in _PROSE_FIELDS)
                for name, inner in value.items()
            }
        if isinstance(value, list):
            return [self.document(inner, is_prose=is_prose) for inner in value]
        if isinstance(value, str):
            return self.prose(value) if is_prose else self._without_known(value, _SHORTEST_ANYWHERE)
        is_id = len(str(value)) >= _SHORTEST_ANYWHERE and str(value) in self._ids
        return 0 if is_id else value

    def query(self, raw: str) -> str:
        return _CURSOR_IN_QUERY.sub(lambda found: self._page_name(unquote_plus(found[0])), raw)

    def _page_name(self, cursor: str) -> str:
        """A cursor may hold ids. A replay needs it to be the same in a reply and the next query."""
        return self._cursors.setdefault(cursor, f"p{len(self._cursors)}")

    def _without_known(self, text: str, shortest: int) -> str:
        for secret in (s for s in self._secrets if len(s) >= shortest):
            text = text.replace(secret, MASK)
        for known in sorted((k for k in self._ids if k in text), key=len, reverse=True):
            # A key's note may be a plain word, such as a symbol, which is no id in a data field.
            is_word = known.isalpha() and shortest == _SHORTEST_ANYWHERE
            if len(known) >= shortest and not is_word:
                text = re.sub(rf"(?<![\w.]){re.escape(known)}(?!\w|\.\d)", MASK, text)
        return text


def _blank(value: object) -> object:
    return MASK if value and isinstance(value, str) else type(value)()
