"""The subcommands `simulate` and `fit`, which work on SBML and PEtab files."""
