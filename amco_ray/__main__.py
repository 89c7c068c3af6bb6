"""`python -m amco_ray` is the `amco` command."""

from amco_ray.cli.main import main

main()
