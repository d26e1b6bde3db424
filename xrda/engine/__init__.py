"""The one update behind the default method: learn a blend, solve it, apply it to any cells."""
