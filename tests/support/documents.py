"""Settings for schedules, and reading them back with lxml."""

from lxml import etree
from stdnum.eu import eic


def code(stem):
    """An EIC code that belongs to nobody, with python-stdnum's check character."""
    stem = stem.ljust(15, "-")
    return stem + eic.calc_check_digit(stem)


SENDER, BUYER, METER = code("11XEXAMPLE-WIND"), code("11XEXAMPLE-BUY"), code("11WEXAMPLE-HILL")
OPERATOR, AREA = code("10XEXAMPLE-TSO"), code("10YEXAMPLE-AREA")
SCHEDULE = {"sender": SENDER, "receiver": OPERATOR, "domain": AREA}


class Parsed:
    def __init__(self, data):
        self.root = etree.fromstring(data)

    def all(self, path):
        return [e.text for e in self.root.iterfind("/".join(f"{{*}}{p}" for p in path.split("/")))]

    def __getitem__(self, path):
        [text] = self.all(path)
        return text

    @property
    def quantities(self):
        return self.all("TimeSeries/Period/Point/quantity")
