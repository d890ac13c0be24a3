"""Formats that posl does not read. Naming them beats a complaint about the columns that they lack."""

import re

from posl.readers.shared.source import NoRecording, Source

_EXPORT, _UNPACK = "export its table as CSV or Parquet", "unpack it first"
_BINARY = {  # How each begins.
    rb"%PDF-": ("a PDF document", "export the readings as CSV from where it came"),
    rb"SQLite format 3": ("an SQLite database", _EXPORT),
    rb"\x89HDF|CDF[\x01\x02]": ("an HDF5 or NetCDF file", _EXPORT),
    rb"ARROW1|FEA1": ("an Arrow or Feather file", _EXPORT),
    rb"Obj\x01": ("an Avro file", _EXPORT),
    rb"MATLAB \d": ("a MATLAB file", _EXPORT),
    rb"\x93NUMPY|\x80[\x02-\x05]": ("a NumPy file or a pickle", _EXPORT),
    rb"RD[XA]\d\n|X\n\0\0\0": ("a file of R's", _EXPORT),
    rb"<stata_dta>|\$FL[23]@|HEADER RECORD\*|\0{12}\xc2\xea\x81": ("a Stata, SPSS or SAS file", _EXPORT),
    rb"(0 {7}|\xffBIOSEMI).{160}\d\d\.\d\d\.\d{4}\.": ("an EDF recording", "convert it to WFDB or CSV"),
    rb".{128}DICM": ("a DICOM file", "export the readings as CSV"),
    rb"PK\x03\x04.{26}mimetype": ("an OpenDocument file", "save it as xlsx or CSV"),
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": ("an archive", _UNPACK),
}
_TEXT = {
    r"(?:.*\n){0,20}?```.*\n\s*(?:[{\[<]|MSH)": ("Markdown", "save what is between the ``` lines as a file of its own"),
    r"<[\s\S]*xmlns(?::\w+)?=.http://hl7.org/fhir": ("FHIR XML", "ask the server for JSON, with _format=json"),
    r"<[\s\S]*xmlns(?::\w+)?=.urn:hl7-org:v": ("HL7 in XML, such as CDA", "export FHIR JSON, or HL7 v2 with bars"),
    r"(?i)<(?:!doctype html|html|table)": ("a web page", "save its table as CSV"),
    r"<\?xml|<\w[^<>,;\t]*>\s*<": ("XML", _EXPORT),
    r"(?:#.*\n)*[\w.-]+(?:,[^\s=,]+=[^\s=,]+)* [^\s=]+=\S+ \d{10,19}\n": ("InfluxDB's line protocol", "export CSV"),
    r"# (?:HELP|TYPE) \w+ ": ("a page of Prometheus metrics", "export their history as CSV"),
    r"(?i)(?:[#%].*\n|\n)*@relation ": ("an ARFF or TSF file", _EXPORT),
}


def refuse_foreign(source: Source) -> None:
    start = source.start()
    for pattern, (kind, remedy) in _BINARY.items():
        if re.match(pattern, start, re.DOTALL):
            raise _refusal(source.name, kind, remedy)


def refuse_foreign_text(start: str, name: str) -> None:
    for pattern, (kind, remedy) in _TEXT.items():
        if re.match(pattern, start[:4096]):
            raise _refusal(name, kind, remedy)


def _refusal(name: str, kind: str, remedy: str) -> NoRecording:
    return NoRecording(f"{name} is {kind}, which posl does not read: {remedy}")
