"""The command that checks a certificate."""

import os
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from scipy import sparse

from mespmodels import io
from mespmodels.cli import problem as stating
from mespmodels.cli.answers import NO_ANSWER, Answer, say
from mespmodels.formulations.core.errors import InputError
from mespmodels.problems.base import Options
from mespmodels.proofs import checker, verification
from mespmodels.proofs.journal import is_certificate
from mespmodels.text import printable


def verify(flags: Namespace) -> Answer:
    if os.path.isfile(flags.file) and is_certificate(Path(flags.file)):
        raise InputError(f"{flags.file} is a certificate. Name the data first: mesp verify FILE CERTIFICATE.")
    dataset = stating.read_dataset(flags)
    if not os.path.isfile(flags.certificate):
        raise InputError(f"There is no certificate at {flags.certificate}. Write one with 'mesp solve --certificate'.")
    conditions = stating.stated_conditions(flags, dataset)
    try:
        claim = checker.read_claim(flags.certificate)
        s = claim.s if flags.s is None else flags.s
        if claim.n != dataset.n:
            raise checker.Rejected(f"it is for {claim.n} variables, not {dataset.n}")
        if claim.kind == "Clustering" and not flags.graph:
            raise InputError("The certificate is for a clustering problem. Give its --graph.")
        if not any(conditions.values()):
            conditions = _claimed_conditions(claim.conditions, dataset)
        verdict = verification.verify(stating.build(flags, dataset, s, conditions), flags.certificate)
    except checker.Rejected as objection:
        verdict = verification.Verification(False, f"Rejected: {objection}.")
    return Answer(printable(verdict.message), asdict(verdict), 0 if verdict else NO_ANSWER)


def _claimed_conditions(claimed: checker.Conditions, dataset: io.Dataset) -> Options:
    labels, (rows, columns, entries) = stating.labels_of(dataset), claimed.A
    A = sparse.csr_array((entries, (rows, columns)), shape=(len(claimed.b), len(labels)), dtype=float)
    include, exclude = ([labels[i] for i in indices] for indices in (claimed.include, claimed.exclude))
    if include or exclude or claimed.b:
        say("The constraints are the certificate's own. To hold it to yours, repeat the flags that state them.")
    return Options(include=include, exclude=exclude, A=A, b=claimed.b)
