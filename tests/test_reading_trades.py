"""Files as the programs of hydrologists, geneticists and chemists write them."""

import numpy as np
import pandas as pd
import pytest
from saved_files import COVARIANCE, NAMES, READINGS, assert_covariance, read

import mespmodels as mm

DAYS = pd.date_range("2021-01-01", periods=len(READINGS))
SAMPLES = [f"s{k}.bam" for k in range(len(READINGS))]


def by_time(head, start, between, end=""):
    rows = [start.format(k=k + 880, day=DAYS[k]) + between.join(map(str, row)) for k, row in enumerate(READINGS.values)]
    return "\n".join([head.format(between.join(NAMES)), *rows, end])


def by_station(head, start):
    rows = [
        start.format(name=name, k=k * 977 + 11) + "\t".join(map(str, READINGS[name])) for k, name in enumerate(NAMES)
    ]
    return "\n".join([head + "\t".join(SAMPLES), *rows])


USGS = "".join(
    f"# Data for {name}\n#\nagency_cd\tsite_no\tdatetime\t{k}_00060\t{k}_00060_cd\n5s\t15s\t20d\t14n\t10s\n"
    + "".join(f"USGS\t{name}\t{day:%Y-%m-%d}\t{value}\tA\n" for day, value in zip(DAYS, READINGS[name], strict=True))
    for k, name in enumerate(NAMES)
)
FILES = {
    "USGS daily values": (USGS, {"long": "site_no,datetime,3"}),
    "data logger": (
        by_time("TOA5,Weir\nTIMESTAMP,RECORD,{}\nTS,RN" + ",m" * 6 + "\n,Smp" + ",Avg" * 6, "{day},{k},", ","),
        {},
    ),
    "spaces and tabs": (by_time("Year Mnth Day Hr " + " ".join(NAMES), "{day:%Y %m %d} 12\t", "\t"), {}),
    "buoy": (by_time("#YY MM DD hh mm {}\n#yr mo dy hr mn" + " m/s" * 6, "{day:%Y %m %d} 12 50 ", " "), {}),
    "PLINK dosages": (by_time("FID IID PAT MAT SEX PHENOTYPE {}", "7 {k} 0 0 2 -9 ", " "), {}),
    "PLINK variants": (by_station("CHR\tSNP\t(C)M\tPOS\tALT\t", "1\t{name}\t0\t{k}\tG\t"), {"transpose": True}),
    "read counts": (
        by_station("# Program\nGeneid\tChr\tStart\tLength\t", "{name}\tX\t{k}\t900\t"),
        {"transpose": True},
    ),
    "assays": (by_time("ICP-MS\nLab No.,Sampled,{}\n," + ",µg/L" * 6, "{k},{day},", ","), {}),
    "statistics below": (by_time("Sample,{}", "S{k},", ",", "Mean,1,2,3,4,5,6\nSD,1,1,1,1,1,2\nLOD,0,0,0,0,0,1"), {}),
}


@pytest.mark.parametrize("name", FILES)
def test_files(name):
    content, options = FILES[name]
    assert_covariance(read(content, **options))


def test_pressures_are_not_a_symmetric_matrix():
    assert_covariance(read((READINGS + 1000).to_csv(index=False, header=False)), None)


def test_linkage_between_pairs_is_not_observations():
    rows = [
        (1, 977 * i, NAMES[i], 977 * j, NAMES[j], COVARIANCE.iloc[i, j])
        for i, j in zip(*np.triu_indices(6, 1), strict=True)
    ]
    with pytest.raises(mm.InputError, match="SNP_A and SNP_B seem to list pairs"):
        read(pd.DataFrame(rows, columns=["CHR", "BP_A", "SNP_A", "BP_B", "SNP_B", "R"]))


@pytest.mark.parametrize("keys", [{}, {"sample": SAMPLES}], ids=["bare", "named"])
def test_wavelengths_as_headings(keys):
    def spectra(headings, values=READINGS):
        return pd.concat([pd.DataFrame(keys), values.set_axis(headings, axis=1)], axis=1)

    even = [f"{1200 + 2.5 * k:.1f}" for k in range(6)]
    assert_covariance(read(spectra(even)), even)
    assert_covariance(read(spectra(even[::-1])), even[::-1])
    bands = list(map(str, range(40000, 40060, 10)))
    assert_covariance(read(spectra(bands, (READINGS * 100).round().astype(int))), bands, 1e4 * COVARIANCE)
    for doubtful in (["442.7", "492.4", "559.8", "664.6", "704.1", "832.8"], [f"{28.5 + k}" for k in range(6)]):
        with pytest.raises(mm.InputError, match="--header"):
            read(spectra(doubtful))
        assert_covariance(read(spectra(doubtful), header=True), doubtful)


@pytest.mark.parametrize("headings", [["1", "2", "3", "4", "5", "6"], ["0.1", "0.2", "0.5", "1", "2", "30"]])
def test_units_under_numbered_headings(headings):
    assert_covariance(read(by_time(",".join(headings) + "\ndegC" + ",degC" * 5, "", ",")), headings)
    dated = by_time("Probe 7\ndate;" + ";".join(headings) + "\n" + ";m/s" * 6, "{day};", ";")
    assert_covariance(read(dated), headings)


def test_words_under_the_first_readings_are_no_units():
    with pytest.raises(mm.InputError, match="'ND'"):
        read(by_time("{}\n1,2,3,4,5,6\nND" + ",ND" * 5, "", ","))
