"""`amco doctor`: try a service's settings without starting the service."""

from typing import Annotated

from typer import Exit, Option

from amco_ray.cli import options
from amco_ray.cli.output import note, printable
from amco_ray.cli.service_flags import ServiceFlags, with_service_flags
from amco_ray.errors import UserError


@with_service_flags
def doctor(
    flags: ServiceFlags,
    name: Annotated[
        str | None,
        Option(
            help="Try this machine as the cluster's node of this name. Default with --address: "
            "the host name."
        ),
    ] = None,
    only: Annotated[
        list[str] | None, Option(metavar="MODEL", help="Try only this model. Repeatable.")
    ] = None,
    timeout: Annotated[
        float, Option(min=1, help="How many seconds one load, step or call to a server may take.")
    ] = 900,
    verbose: options.Verbose = False,
) -> None:
    """Try each device, model and server that amco serve would use.

    Give it the same file and flags as amco serve. It starts no service, and
    says what works, what does not, and what to do about it. The exit status
    is 1 if it finds any problem.
    """
    from amco_ray.doctor.examination import Examination
    from amco_ray.doctor.redaction import Redactor
    from amco_ray.doctor.report import Report
    from amco_ray.service.addresses import check_node_name

    redactor = Redactor()
    try:
        config = flags.load()
    except UserError as error:
        raise UserError(redactor.redact_settings_error(str(error))) from None
    redactor.add_secrets_of(config)
    node_name = None
    if name or flags.address:
        node_name = check_node_name(name or options.default_node_name())

    def show_output(lines: list[str]) -> None:
        if verbose:
            for line in lines:
                note(printable(redactor.redact(line)))

    report = Report(lambda line: print(printable(line), flush=True), redactor)
    examination = Examination(
        config,
        report,
        address=flags.address,
        node_name=node_name,
        only=only or [],
        timeout_s=timeout,
        on_output=show_output,
    )
    examination.run()
    if report.problem_count:
        raise Exit(1)
