"""A folder of labels, of which a run reads only the files that its windows can need."""

from conformal_monitor.core.formats import Json
from conformal_monitor.data.backends.audited_files import AuditedFiles
from conformal_monitor.data.backends.base import Relation, Source
from conformal_monitor.data.backends.files import NEVER, Extent
from conformal_monitor.data.backends.local import LocalSource
from conformal_monitor.data.query.columns import Fields


class LabelFiles(LocalSource):
    """A file's times are those of the rows that it labels. So it is skipped as the log's are."""

    _index: AuditedFiles

    def bookmark_among(
        self, log: Source, log_fields: Fields, since: int | None, fields: Fields, key: int
    ) -> Json:
        """This run has read the ``log`` from ``since`` on."""
        if len(self._files) == 1:
            return {}
        if self._extents is None:
            index = self._index
            starts_over = len(index.fresh) == len(self._files) and not index.intact
            rows = log.relation(log_fields, None if starts_over else since)
            self._extents = self._extents_among(rows, fields)
        return self.bookmark(fields, key)

    def _extents_among(self, rows: Relation, fields: Fields) -> dict[str, Extent]:
        files = self._index.fresh
        scan = self.scanner.scan(files, fields)
        labels = f"SELECT file_index, {scan.expressions['uid']} AS uid FROM {scan.table}"
        found = self.engine.fetch(
            "SELECT file_index, COUNT(*) AS ids, COUNT(t) AS matched, MAX(t) AS newest "
            f"FROM ({labels}) labels LEFT JOIN ({rows.sql}) r USING (uid) "
            "WHERE uid IS NOT NULL GROUP BY file_index"
        ).itertuples(index=False)
        dated = [
            (files[at], ids, matched, rows.clock.read(newest) if matched else 0)
            for at, ids, matched, newest in found
        ]
        # Beside ids that match, the others are of old rows or of none, unless labels come early.
        come_early = any(newest > file.modified for file, _, _, newest in dated)
        extents = {}
        for file, ids, matched, newest in dated:
            if matched < ids:
                newest = file.modified if matched and not come_early else NEVER
            extents[file.path] = Extent(ids, 0, newest)
        return extents
