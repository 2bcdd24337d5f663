"""A model for each segment, as scikit-learn estimators. They need the ``sklearn`` extra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import polars as pl

try:
    import numpy as np
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_array, check_consistent_length, column_or_1d
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "otb.sklearn needs scikit-learn; install polars-otb with its 'sklearn' extra"
    ) from error

from polars_otb import batch
from polars_otb.estimators import _arguments as arguments
from polars_otb.estimators._estimator import Estimator
from polars_otb.estimators._regression import Linear, Logistic, Poisson

Keys = str | int | Sequence[str | int] | None


def _as_polars(X: Any) -> pl.DataFrame:
    if isinstance(X, pl.DataFrame):
        return X
    return pl.from_pandas(X.rename(columns=str)) if hasattr(X, "iloc") else pl.DataFrame(X, orient="row")


class _Segments(BaseEstimator):  # type: ignore[misc]
    by: Keys
    pool: bool
    penalty: float | None

    def _table(self, X: Any, *, is_fit: bool) -> pl.DataFrame:
        """The columns under names that cannot clash: ``x`` and each one's place."""
        is_frame = arguments.is_table(X)
        X = validate_data(self, X, reset=is_fit, skip_check_array=is_frame, dtype=np.float64)
        table = _as_polars(X)
        if table.is_empty():
            raise ValueError("X has no rows; pass at least one sample")
        return table.rename({name: f"x{at}" for at, name in enumerate(table.columns)})

    def _name(self, column: str | int) -> str:
        names = list(getattr(self, "feature_names_in_", []))
        if column in names or (isinstance(column, int) and 0 <= column < self.n_features_in_):
            return f"x{names.index(column) if isinstance(column, str) else column}"
        raise ValueError(
            f"X has no column {column!r}; pass a frame, as set_output(transform='pandas') does in a "
            "Pipeline, or give the column's place"
        )

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> tuple[pl.DataFrame, Any]:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        table = self._table(X, is_fit=True)
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
        check_consistent_length(table, y, sample_weight)
        given = [self.by] if isinstance(self.by, str | int) else self.by or ()
        self._keys = list(map(self._name, given))
        if sample_weight is not None:
            weights = check_array(
                sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
            )
            if weights.ndim > 1 or not weights.any():
                raise ValueError("sample_weight must have one number for each row, and not every weight zero")
            table = table.with_columns(weight=weights)
        return table, y

    def _fit(self, cls: Any, table: pl.DataFrame, y: Any, **options: Any) -> tuple[Estimator, pl.DataFrame]:
        taken = [*self._keys, "weight", *options.values()]
        features = [name for name in table.columns if name not in taken] or pl.lit(0.0).alias("constant")
        weight = "weight" if "weight" in table.columns else None
        estimator = cls("y", features, penalty=self.penalty, average="last", sample_weight=weight, **options)
        rows = table.with_columns(y=np.asarray(y, np.float64))
        return estimator, batch.fit(rows, estimator, by=self._keys, pool=bool(self.pool and self._keys))

    def _predict(self, table: pl.DataFrame, estimator: Estimator, models: pl.DataFrame) -> Any:
        found = batch.predict(table, models, estimator=estimator).select("prediction").collect().to_series()
        if found.null_count():
            raise ValueError(
                f"row {found.is_null().arg_max()} has a feature that is null or NaN, or a segment that was "
                "not seen; impute the feature, or keep pool=True for new segments"
            )
        return found.to_numpy(writable=True)


class SegmentRegressor(RegressorMixin, _Segments):  # type: ignore[misc]
    """A regression for each segment of the rows. Text columns are features too.

    Parameters
    ----------
    by
        The names or places of the columns of ``X`` that say which segment a row is in.
    pool
        Let the segments learn from each other, which also gives a new segment a model.
    family, exposure
        ``"linear"`` is `otb.Linear`. ``"poisson"`` is `otb.Poisson`, and may name a column of exposures.
    penalty
        As for `otb.Linear`.
    """

    def __init__(
        self,
        by: Keys = None,
        *,
        pool: bool = True,
        family: str = "linear",
        exposure: str | int | None = None,
        penalty: float | None = None,
    ) -> None:
        self.by, self.pool, self.family, self.exposure, self.penalty = by, pool, family, exposure, penalty

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> SegmentRegressor:
        is_count = arguments.choice("family", self.family, ("linear", "poisson")) == "poisson"
        if self.exposure is not None and not is_count:
            raise ValueError("exposure= goes with family='poisson'")
        table, y = self._prepare(X, y, sample_weight)
        options = {} if self.exposure is None else {"exposure": self._name(self.exposure)}
        self.estimator_, self.models_ = self._fit(Poisson if is_count else Linear, table, y, **options)
        return self

    def predict(self, X: Any) -> Any:
        check_is_fitted(self, "models_")
        return self._predict(self._table(X, is_fit=False), self.estimator_, self.models_)


class SegmentClassifier(ClassifierMixin, _Segments):  # type: ignore[misc]
    """`otb.Logistic` for each segment. With more than two classes, each is set against the rest.

    The parameters are those of `SegmentRegressor`.
    """

    def __init__(self, by: Keys = None, *, pool: bool = True, penalty: float | None = None) -> None:
        self.by, self.pool, self.penalty = by, pool, penalty

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> SegmentClassifier:
        table, y = self._prepare(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise ValueError("y has only one class; a classifier needs two or more")
        fitted = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        self.fits_ = [self._fit(Logistic, table, y == each) for each in fitted]
        return self

    def predict_proba(self, X: Any) -> Any:
        check_is_fitted(self, "fits_")
        table = self._table(X, is_fit=False)
        chances = np.column_stack([self._predict(table, *each) for each in self.fits_])
        if len(self.fits_) == 1:
            return np.column_stack([1 - chances, chances])
        return chances / chances.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> Any:
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]
