"""Stay tables in the paper's XML: an element per client, with its fields as attributes or child elements."""

from dataclasses import dataclass, field
from functools import partial
from xml.sax import SAXParseException
from xml.sax.handler import ContentHandler
from xml.sax.xmlreader import AttributesImpl

from defusedxml import DefusedXmlException
from defusedxml.expatreader import DefusedExpatParser

from stream_ws.errors import StreamWsError
from stream_ws.processing.mapping.rules import plain
from stream_ws.processing.mapping.survey import Survey
from stream_ws.recordings.cells import CellReader, Cells
from stream_ws.recordings.columns import PAPER_NAMES, STAY_FIELDS, missing_columns
from stream_ws.recordings.entries import Parsed
from stream_ws.recordings.options import LogOptions
from stream_ws.recordings.source import Text


@dataclass
class _Element:
    line: int
    fields: dict[str, str]
    text: list[str] = field(default_factory=list)
    holds_rows: bool = False


class _RowCollector(ContentHandler):
    """A row is an element that has a field and holds no other row."""

    def __init__(self, parser: DefusedExpatParser, options: LogOptions) -> None:
        super().__init__()
        self.rows: list[Cells] = []
        self.names: dict[str, None] = {}  # The names of attributes and elements, to show if none of them is ours.
        self._parser = parser
        self._open = [_Element(0, {})]
        headers = {name: name for name in (*STAY_FIELDS, "pool")} | {alias: name for name, alias in PAPER_NAMES.items()}
        self._fields = {plain(header): name for header, name in headers.items() if name not in options.columns}
        self._fields |= {plain(header): name for name, header in options.columns.items()}

    def startElement(self, name: str, attrs: AttributesImpl) -> None:
        element = _Element(self._parser.getLineNumber() or 0, {})
        for key, value in attrs.items():
            self._note(element, key, value)
        self._open.append(element)

    def characters(self, content: str) -> None:
        self._open[-1].text.append(content)

    def endElement(self, name: str) -> None:
        element = self._open.pop()
        parent = self._open[-1]
        if element.holds_rows:
            parent.holds_rows = True
        elif element.fields:
            self.rows.append(Cells(element.line, element.fields))
            parent.holds_rows = True
        else:
            self._note(parent, name, "".join(element.text))
        parent.text.clear()

    def _note(self, element: _Element, name: str, value: str) -> None:
        name = name.rpartition(":")[2]
        if len(self.names) < 50:
            self.names[name] = None
        known = self._fields.get(plain(name))
        if known:
            element.fields[known] = value.strip()


def parse_xml(text: Text, options: LogOptions) -> Parsed:
    parser = DefusedExpatParser()
    collector = _RowCollector(parser, options)
    parser.setContentHandler(collector)
    try:
        # The parser is fed text and not bytes, since the file may have been saved in another encoding than it declares.
        for chunk in iter(partial(text.stream.read, 1 << 16), ""):
            parser.feed(chunk)
        parser.close()
    except DefusedXmlException:
        raise StreamWsError("XML entities and external references are refused; write the values out") from None
    except SAXParseException as error:
        raise StreamWsError(f"line {error.getLineNumber()}: not valid XML: {error.getMessage()}") from None
    found = {name for row in collector.rows for name in row.fields}
    if options.window:
        found.add("window")
    survey = Survey(options, "headers")
    survey.add((name, None) for name in collector.names)
    if len(collector.names) > 1 and not found >= {"client", "arrival", "window"}:
        raise missing_columns(survey, text.path)
    rows = [Cells(row.line, dict.fromkeys(STAY_FIELDS, "") | row.fields) for row in collector.rows]
    return Parsed(CellReader(rows, options, ".").stays(rows))
