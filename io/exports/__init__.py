"""The results in the formats of other tools; see docs/results.md."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, [], {"formats": ["export_results"]})
