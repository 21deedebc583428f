"""Bundles, held once however many sites use them."""

import threading
from pathlib import Path
from weakref import WeakValueDictionary

from edge_runtime import Bundle


class Bundles:
    """Safe from any thread. A bundle is freed when its last site lets go of it."""

    def __init__(self) -> None:
        self._by_id: WeakValueDictionary[str, Bundle] = WeakValueDictionary()
        self._guard = threading.Lock()

    def load(self, path: Path) -> Bundle:
        """Every file is read and checked, so that a damaged copy is found now and not at some restart."""
        with self._guard:
            bundle = Bundle.load(path)
            return self._by_id.setdefault(bundle.id, bundle)
