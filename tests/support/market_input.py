"""ENTSO-E's documents and Elexon's messages, made up for tests."""

import io
import zipfile

from sunvane.core.times import HOUR, iso
from sunvane.ingest.files import InputFile, take_or_refuse
from sunvane.ingest.validation import Validator
from support.fleet import T0


def checked(config, stream, content, named=None, now=None):
    """The validator that has taken a message; on the wall clock if `now` is given."""
    validator = Validator(config, now, "wall" if now else "data")
    data = content.encode() if isinstance(content, str) else content
    take_or_refuse(validator, stream, InputFile("sent", data), named, 16 << 20)
    return validator


def reasons(validator):
    return "\n".join(refusal.reason for refusal in validator.refused)


def zipped(*contents):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for number, content in enumerate(contents):
            archive.writestr(f"{number:03d}.xml", content)
    return file.getvalue()


def tags(**values):
    """Two underscores in a name stand for a dot."""
    named = {name.replace("__", "."): value for name, value in values.items()}
    return "".join(f"<{name}>{value}</{name}>" for name, value in named.items())


def series(points, start=T0, hours=1, step="PT15M", curve="A03", period="Period", **head):
    """`points` maps each position to the elements of its point."""
    interval = tags(start=iso(start), end=iso(start + hours * HOUR))
    body = "".join(tags(Point=tags(position=n) + point) for n, point in points.items())
    periods = {period: tags(timeInterval=interval, resolution=step) + body}
    return tags(TimeSeries=tags(curveType=curve, **head, **periods))


def document(root, kind, *all_series, created=T0, **head):
    head = {"mRID": "m1", "revisionNumber": 1, "type": kind, "createdDateTime": iso(created)} | head
    body = tags(**head) + "".join(all_series)
    return f'<{root}_MarketDocument xmlns="urn:iec62325">{body}</{root}_MarketDocument>'


def remit(mrid, unit, start, end, available, published=T0, **more):
    return {
        "mrid": mrid,
        "revisionNumber": 1,
        "publishTime": iso(published),
        "assetId": unit,
        "availableCapacity": available,
        "eventStatus": "Active",
        "eventStartTime": iso(start),
        "eventEndTime": iso(end),
    } | more
