"""doctor."""

from typing import Annotated

from typer import Exit, Option

from amco_ray.cli import options as o
from amco_ray.cli.output import note, printable
from amco_ray.cli.service_flags import ServiceFlags, with_service_flags
from amco_ray.errors import UserError


@with_service_flags
def doctor(
    flags: ServiceFlags,
    name: Annotated[
        str | None, Option(help="This machine's node in a cluster. Default: the host name.")
    ] = None,
    only: Annotated[
        list[str] | None, Option(metavar="MODEL", help="Try only this model; repeatable.")
    ] = None,
    timeout: Annotated[
        float, Option(min=1, help="Seconds that a load, a step or a server's call may take.")
    ] = 900,
    verbose: o.Verbose = False,
) -> None:
    """Try each device, model and server that amco serve would use. Exits with 1 on any problem."""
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
    own_name = None
    if name or flags.address:
        own_name = check_node_name(name or o.host_name())

    def show_output(lines: list[str]) -> None:
        if verbose:
            for line in lines:
                note(printable(redactor.redact(line)))

    report = Report(lambda line: print(printable(line), flush=True), redactor)
    examination = Examination(
        config,
        report,
        address=flags.address,
        own_name=own_name,
        only=only or [],
        limit_s=timeout,
        on_output=show_output,
    )
    examination.run()
    if report.problem_count:
        raise Exit(1)
