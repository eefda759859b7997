"""Serial dependence by copulas, after Bouyé, Gaussel and Salmon."""
