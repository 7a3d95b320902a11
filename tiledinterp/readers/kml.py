"""The points of KML and KMZ files, with their data fields."""

from __future__ import annotations

import html
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

from tiledinterp.core.conditions import written_constant
from tiledinterp.core.notices import notify
from tiledinterp.errors import InputError
from tiledinterp.readers.places import Place, PlaceTable
from tiledinterp.readers.table import Doubt, ReadOptions
from tiledinterp.readers.xml_elements import iter_elements

_OTHER_SHAPES = ("LineString", "LinearRing", "Polygon", "Model")
# ArcGIS exports the fields of a feature as rows of two cells in its description.
_DESCRIBED_FIELD = re.compile(r"<tr[^<>]*>\s*<t[dh][^<>]*>([^<]+)</t[dh]>\s*<td[^<>]*>([^<]*)</td>\s*</tr>", re.I)
_MODE, _USUAL_MODE = "altitudeMode", "clampToGround"
_ZERO = re.compile(r"[-+]?0*\.?0*")


class KmlTable(PlaceTable):
    """The point and track placemarks of a KML file. The default value is the only numeric field, or else altitude."""

    format, takes, height = "KML", ("encoding", "decimal"), "altitude"
    descriptive = ("name", "description", "folder", "time", _MODE.lower())

    def __init__(self, path: str, options: ReadOptions) -> None:
        super().__init__(path, options)
        self._store(self._places(options.encoding))
        if _MODE in self._cells:
            self._cells[_MODE] = dict.fromkeys(range(self._count), _USUAL_MODE) | self._cells[_MODE]
        if not self._count:
            raise InputError(
                f"{path} has no placemarks that are points. Convert its lines or polygons to points first, "
                'as "Extract vertices" does in QGIS.'
            )
        if self.height in self.numeric and all(map(_ZERO.fullmatch, self._cells[self.height].values())):
            self.numeric.remove(self.height)  # Google Earth writes 0 for "on the ground"
        measured = [name for name in self.numeric if name not in ("lon", "lat", self.height)]
        self.value = measured[0] if len(measured) == 1 else None

    def doubts(self, used: Sequence[str]) -> list[Doubt]:
        if self.height not in used or _MODE not in self.columns:
            return []
        modes = Counter(self._column(_MODE))
        if len(modes) < 2:
            return []
        best = "absolute" if "absolute" in modes else modes.most_common(1)[0][0]
        what = f"says that the altitudes count from different surfaces ({', '.join(sorted(modes))})"
        return [Doubt(_MODE, [self.height], f"{_MODE} == {written_constant(best)}", what, kept="one kind")]

    def _places(self, encoding: str | None) -> Iterator[Place]:
        for mark, enclosing in iter_elements(self.path, ("Placemark", "NetworkLink"), encoding):
            if mark.tag == "NetworkLink":
                notify("file", f"{self.path} links to other KML files, which are not opened. Name them as inputs too.")
                continue
            fields = _fields(mark, enclosing)
            places = [
                self._place(point.findtext("coordinates", ""), _with_mode(fields, point))
                for point in mark.iter("Point")
            ]
            for track in mark.iter("Track"):
                places += self._track(track, _with_mode(fields, track, *mark.iter("MultiTrack")))
            if places:
                yield from places
            elif any(element.tag in _OTHER_SHAPES for element in mark.iter()):
                self._left_out["of lines or polygons"] += 1
            else:
                self._left_out["without coordinates"] += 1

    def _track(self, track: Element, shared: dict[str, str]) -> Iterator[Place]:
        series = {"time": track.findall("when")}
        series |= {array.get("name", ""): array.findall("value") for array in track.iter("SimpleArrayData")}
        for step, position in enumerate(track.findall("coord")):
            own = {name: cells[step].text or "" for name, cells in series.items() if step < len(cells)}
            yield self._place(",".join((position.text or "").split()), shared | own)

    def _place(self, position: str, fields: dict[str, str]) -> Place:
        numbers = [number.strip() for number in position.split(",")]
        if any(numbers) and (len(numbers) not in (2, 3) or any(len(number.split()) > 1 for number in numbers)):
            raise InputError(
                f'{self.path} has a point at "{position.strip()[:80]}", but KML gives one longitude,latitude or '
                "longitude,latitude,altitude, with decimal points. Correct it."
            )
        longitude, latitude, altitude = [*numbers, "", ""][:3]
        return Place(longitude, latitude, altitude, fields)


def _with_mode(fields: dict[str, str], *shapes: Element) -> dict[str, str]:
    """Add the altitude mode, if one of the `shapes` states it."""
    mode = next(filter(None, (shape.findtext(_MODE, "").strip() for shape in shapes)), None)
    return fields if mode is None else fields | {_MODE: mode}


def _fields(mark: Element, enclosing: list[Element]) -> dict[str, str]:
    folders = [element.findtext("name") for element in enclosing if element.tag == "Folder"]
    given = {
        "name": mark.findtext("name"),
        "description": mark.findtext("description"),
        "folder": folders[-1] if folders else None,
        "time": mark.findtext("TimeStamp/when"),
    }
    fields = {name: text for name, text in given.items() if text}
    for name, text in _DESCRIBED_FIELD.findall(fields.get("description", "")):
        fields[html.unescape(name).strip()] = html.unescape(text).replace("<Null>", "")
    for data in mark.iter("Data"):
        fields[data.get("name", "")] = data.findtext("value", "")
    for data in mark.iter("SimpleData"):
        fields[data.get("name", "")] = data.text or ""
    return fields
