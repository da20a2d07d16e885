"""A made-up constellation, written in each format that users download."""

import csv
import io
import json
from datetime import datetime, timedelta

import numpy as np
from sgp4 import exporter, omm
from sgp4.api import Satrec


def records(count, seed=0):
    """OMM fields, rounded as a TLE rounds them."""
    rng = np.random.default_rng(seed)
    for index in range(count):
        epoch = datetime(2024, 11, 27) + timedelta(microseconds=864 * int(rng.integers(10**8)))
        yield {
            "OBJECT_NAME": f"MADE-UP {index}",
            "OBJECT_ID": "2020-001A",
            "EPOCH": epoch.isoformat(timespec="microseconds"),
            "MEAN_MOTION": round(rng.uniform(13, 15.4), 8),
            "ECCENTRICITY": round(rng.choice([2e-4, 2e-3, 0.02]) * rng.random(), 7),
            "INCLINATION": round(rng.choice([53, 70, 97.6]) + rng.random(), 4),
            "RA_OF_ASC_NODE": round(rng.uniform(0, 360), 4),
            "ARG_OF_PERICENTER": round(rng.uniform(0, 360), 4),
            "MEAN_ANOMALY": round(rng.uniform(0, 360), 4),
            "EPHEMERIS_TYPE": 0,
            "CLASSIFICATION_TYPE": "U",
            "NORAD_CAT_ID": 10_000 + index,
            "ELEMENT_SET_NO": 999,
            "REV_AT_EPOCH": 100,
            "BSTAR": float(f"{rng.uniform(-1e-4, 3e-4):.4e}"),
            "MEAN_MOTION_DOT": 0,
            "MEAN_MOTION_DDOT": 0,
        }


def lines(record):
    model = Satrec()
    omm.initialize(model, record)
    return exporter.export_tle(model)


def as_tle(rows, name="{}\n"):
    return "".join(name.format(row["OBJECT_NAME"]) + "\n".join(lines(row)) + "\n" for row in rows)


def as_csv(rows):
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def as_xml(rows):
    fields = ("".join(f"<{key}>{value}</{key}>" for key, value in row.items()) for row in rows)
    body = "".join(f"<omm><body><segment><data>{f}</data></segment></body></omm>" for f in fields)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<ndm xmlns="urn:ccsds">{body}</ndm>'


def as_kvn(rows):
    fields = ("".join(f"{key} = {value}\n" for key, value in row.items()) for row in rows)
    return "".join(f"CCSDS_OMM_VERS = 2.0\nCOMMENT made up\n{f}" for f in fields)


FORMATS = {
    "three-line": as_tle,
    "two-line": lambda rows: as_tle(rows, ""),
    "zero-name": lambda rows: as_tle(rows, "0 {}\n"),
    "csv": as_csv,
    "json": json.dumps,
    "xml": as_xml,
    "kvn": as_kvn,
}
