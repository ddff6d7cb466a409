AVAILABLE: tuple[str, ...]
CHOSEN: str
ASKED: str
