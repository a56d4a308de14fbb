"""An estimator as a stream: taking chunks, merging, and dropping the kept rows."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np

from .. import _arrays, _core, _locks, _options, _run
from .._arrays import Floats
from .._input import chunks, columns, roles, slips
from .._input.chunks import Chunk
from .._input.coding import Coding
from .._input.matrices import Matrix
from .._options import Forgetting
from . import options, targets, terms
from .class_weights import ClassWeight
from .fitted import SOLVED_STATE, FittedState, Stream
from .targets import Labels

_Outcome = TypeVar("_Outcome")

# The search for slips reads every level, so a stream with more levels than this, and than its chunk
# has rows, repeats it only when their number has doubled.
_FEW_LEVELS = 1000


class Streaming(FittedState):
    def _family(self, classes: Labels | None) -> dict[str, Any]:
        raise NotImplementedError

    def _settings(self, classes: Labels | None) -> dict[str, Any]:
        return options.settings(self) | self._family(classes)

    def _class_weight(self, classes: Labels | None) -> ClassWeight:
        """A classifier's option, which is checked against its classes if those are known."""
        return None

    def _suits(self, other: Streaming) -> bool:
        """Whether these options define the model that the other's stream fits."""
        settings = self._settings(other.__dict__.get("classes_"))
        settings |= terms.settings(self, other.n_features_in_, other._names(), other._coding)
        return other._stream.has_settings(settings)

    def _partial_fit(
        self, X: Any, y: Any, classes: Any, sample_weight: Any, offset: Any, clusters: Any
    ) -> Self:
        if not (sample_weight is offset is clusters is None and self._push_lean(X, y, classes)):
            self._learn(X, y, classes, (sample_weight, offset, clusters), predict=False)
        return self

    def _predict_then_fit(
        self, X: Any, y: Any, classes: Any, sample_weight: Any, offset: Any, clusters: Any
    ) -> Floats:
        predicted = self._learn(X, y, classes, (sample_weight, offset, clusters), predict=True)
        if predicted is None:
            return np.empty((0, len(self.classes_) if self._is_classifier else 1))
        return predicted

    def _push_lean(self, X: Any, y: Any, classes: Any) -> bool:
        """Whether a short way has taken these rows. If not, `_learn` takes or refuses them."""
        if type(self.stream) is not Forgetting:
            return False
        with _locks.of(self):
            stream, known = self._lean_stream(), self.__dict__.get("classes_")
            return (
                stream is not None
                and self.stream is self._fitted_stream
                and self._model() == self._fitted_model
                and self.categorical is self.absorb is self.__dict__.get("class_weight") is None
                and not (self.verbose or terms.are_set(self))
                and (classes is None or targets.declared(classes, known) is known)
                and stream.push_lean(X, y, known)
            )

    def _learn(
        self, X: Any, y: Any, classes: Any, others: tuple[Any, Any, Any], *, predict: bool
    ) -> Floats | None:
        """Takes a chunk. If asked, and there are rows, gives each one's prediction from before."""
        sample_weight, offset, clusters = others
        # With one row at a time this method is most of the cost, so its usual path is kept short.
        plain = self.categorical is None and self.absorb is None
        named = roles.NO_ROLES if plain else self._stream_roles()
        reading = self._coding.reading if "_stream" in self.__dict__ else named
        chunk = chunks.read(
            X, targets.required(y), sample_weight, offset, clusters, empty_ok=True, roles=reading
        )
        with _locks.of(self):
            state, rows = self.__dict__, chunk.X
            known, stream = state.get("classes_"), state.get("_stream")
            classes = known if classes is None else targets.declared(classes, known)
            if stream is None:
                settings = self._settings(classes)
            if rows.rows == 0:
                # The classes need be listed only on the first call, which this may be.
                state.update({} if classes is None else {"classes_": classes})
                return None
            if stream is None:
                coding = Coding.start(rows, named)
                kind = _core.Forgetting if isinstance(self.stream, Forgetting) else _core.Stream
                settings |= terms.settings(self, rows.columns, rows.names, coding)
                stream = kind.start(settings, rows.columns - len(coding.levels))
            else:
                coding = self._coding
                known_columns = self.n_features_in_, self._names()
                if (rows.columns, rows.names) != known_columns:
                    columns.check(rows, *known_columns, type(self).__name__)
                self._follow_options(named)
            if rows.factors or coding.levels:
                coding = _learn_levels(coding, chunk, stream.n_samples_seen())
            class_weight = self._class_weight(classes)
            if isinstance(class_weight, str):
                raise ValueError(
                    "class_weight='balanced' needs the totals of all rows, which partial_fit does "
                    "not know; give a dictionary of weights, or use fit or fit_batches"
                )
            data = targets.dataset(chunk, classes, class_weight)

            def push() -> Floats | None:
                predicted = self._push(stream, data, rows, coding, predict)
                if predicted is not None and chunk.weights is not None:
                    predicted[chunk.weightless()] = np.nan  # Such a row is not read.
                return predicted

            if "_stream" not in state:
                predicted, with_offset = push(), offset is not None
                self._adopt(stream, settings, rows, coding, classes, None, with_offset=with_offset)
                return predicted
            changes_state = "coef_" in state or coding is not self._coding
            predicted = self._adding_rows(push, coding) if changes_state else push()
            if offset is not None:
                self._fitted_with_offset = True
            return predicted

    def _stream_roles(self) -> roles.Roles:
        named = roles.of(self.categorical, self.absorb)
        if named.absorb:
            raise ValueError(
                "absorb does not work in partial_fit or merge; move those columns to categorical, "
                "or use fit or fit_batches"
            )
        return named

    def _push(
        self, stream: Stream, data: _arrays.Data, rows: Matrix, coding: Coding, predict: bool
    ) -> Floats | None:
        take = stream.predict_then_fit if predict else stream.push
        names = coding.column_names(rows.names) if coding.levels else rows.names
        if not self.verbose:
            return take(data, (_run.threads(self.n_jobs), None, names))
        with _run.progress(True, "partial_fit", "row") as show:
            predicted = take(data, self._run(show, names))
            if show:
                show(rows.rows, rows.rows)
            return predicted

    def _adding_rows(self, add: Callable[[], _Outcome], coding: Coding) -> _Outcome:
        """Drops the old answer and adds the new levels first, and undoes what no row bears out.

        So no interruption can leave an old answer, or too few levels, beside new rows.
        """
        state, stream = self.__dict__, self._stream
        seen = stream.n_samples_seen()
        before = {name: state.pop(name) for name in SOLVED_STATE if name in state}
        try:
            if coding.levels:
                before["_coding"] = self._coding
                self._coding = coding
            return add()
        except BaseException:
            if stream.n_samples_seen() == seen:
                state.update(before)
            elif coding.levels:
                self._coding = coding.truncated(stream.level_counts())
            raise

    def _follow_options(self, named: roles.Roles) -> None:
        """Passes on a new `Pooled`, and refuses any other change since the stream began."""
        changed, stream = None, self._stream
        has_terms = self._fitted_with_terms or terms.are_set(self)
        if named is not self._coding.roles and named != self._coding.roles:
            changed = "categorical or absorb"
        elif (has_terms or self._model() != self._fitted_model) and not self._suits(self):
            changed = "the family, link, penalty, bounds, intercept or covariance"
        elif self.stream is not self._fitted_stream:
            new, old = _options.stream(self.stream), _options.stream(self._fitted_stream)
            if new != old and isinstance(stream, _core.Stream) and new.keys() == old.keys():
                stream.set_pooling(self._settings(self.__dict__.get("classes_")))
            elif new != old:
                changed = "the kind of stream, or its half_life,"
        if changed:
            raise ValueError(
                f"{changed} has changed since this stream began; set it back, or start again with "
                "fit or sklearn.clone"
            )
        self._fitted_stream = self.stream

    def merge(self, other: Self) -> Self:
        """Adds the rows of another pooled stream of the same model, and leaves that one as it is.

        The two need the same options, columns and classes. Their factors' levels are united by
        value. Either may come from `fit`, or have no rows yet. This one's `max_rows` applies.
        """
        if not isinstance(other, Streaming) or other._is_classifier != self._is_classifier:
            raise TypeError(f"other must be a {type(self).__name__}, got {type(other).__name__}")
        if other is self:
            raise ValueError("other is this very model, whose rows would then count twice")
        # In a fixed order, so that two threads that merge each model into the other cannot jam.
        first, second = sorted((self, other), key=id)
        with _locks.of(first), _locks.of(second):
            for model in (self, other):
                if Forgetting in (type(model.stream), type(model._fitted_stream)):
                    raise ValueError(
                        "merge needs Pooled streams, since the weights of a Forgetting stream "
                        "depend on the order of its rows; pass the rows to partial_fit instead"
                    )
            named = self._stream_roles()
            if not other.__sklearn_is_fitted__():
                return self
            self._check_same_model(other)
            if self.__sklearn_is_fitted__():
                self._follow_options(named)
                self._merge_streams(other)
            else:
                self._become_copy(other, named)
        return self

    def _check_same_model(self, other: Self) -> None:
        ours, theirs = self.__dict__.get("classes_"), other.__dict__.get("classes_")
        if ours is not None and theirs is not None and ours.tolist() != theirs.tolist():
            raise ValueError(
                f"other has the classes {theirs.tolist()[:20]}, and this model has "
                f"{ours.tolist()[:20]}; give both all the classes in their first partial_fit"
            )
        if other._coding.absorbed or not self._suits(other):
            raise ValueError(
                "other has a different family, penalty, intercept, covariance or absorb; only "
                "streams of the same model merge, so make both with sklearn.clone"
            )

    def _merge_streams(self, other: Self) -> None:
        if other.n_features_in_ != self.n_features_in_:
            raise ValueError(
                f"other has {other.n_features_in_} columns, and this model has "
                f"{self.n_features_in_}; give both the same ones, in the same order"
            )
        outline = Matrix(None, 0, other.n_features_in_, other._names())
        columns.check(outline, self.n_features_in_, self._names(), type(self).__name__)
        coding, codes = self._coding.united(other._coding)
        recodes = [codes[at].tolist() for at in coding.levels]
        firsts = [levels.first for levels in coding.levels.values()]
        ours, theirs = self._stream, other._stream
        assert isinstance(ours, _core.Stream)
        assert isinstance(theirs, _core.Stream)
        run = self._run(None, coding.column_names(self._names()))
        self._adding_rows(lambda: ours.merge(theirs, recodes, firsts, run), coding)
        self._fitted_with_offset |= other._fitted_with_offset

    def _become_copy(self, other: Self, named: roles.Roles) -> None:
        """Takes the other's stream, under this model's options."""
        twin = copy.deepcopy(other)
        twin.set_params(**self.get_params(deep=False))._follow_options(named)
        self.__dict__ = self.__dict__ | twin.__dict__

    def compact(self) -> Self:
        """Drops the rows that the stream keeps, which leaves a small model with no raw data in it.

        It predicts as before, and can go on or merge, though less accurately.
        """
        with _locks.of(self):
            self._solve()
            self._stream.compact(self._run(None, self._coding.column_names(self._names())))
        return self


def warn_of_slips(coding: Coding, rows: int, small: int) -> Coding:
    coding, found = coding.find_slips(rows, small)
    _run.warn([(slip, False) for slip in found])
    return coding


def _learn_levels(old: Coding, chunk: Chunk, seen: int) -> Coding:
    """Puts a stream's next chunk in the model's codes, and gives the coding with its levels."""
    new, chunk.X = old.learn(chunk.X, chunk.weights)
    before, after = old.starts[-1], new.starts[-1]
    cheap = after <= max(_FEW_LEVELS, chunk.X.rows)
    if after > before and (cheap or after.bit_length() > before.bit_length()):
        return warn_of_slips(new, seen + chunk.X.rows, slips.SHORT_STREAM)
    return new
