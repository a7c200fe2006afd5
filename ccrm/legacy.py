"""Where pickles and installed commands of version 0.1 look for things, and where those are now."""

from momentgen.runtime import forward

forward(
    {
        "ccrm._bootstrap": {"ccrm": "Bootstrap"},
        "ccrm._cli": {"ccrm.cli.main": "run"},
        "ccrm._estimates": {"ccrm.records": "Estimates"},
        "ccrm._groups": {"ccrm": "GroupResults"},
        "ccrm._hypothesis": {"ccrm": "Diagnostic TestResult"},
        "ccrm._montecarlo": {"ccrm": "MonteCarlo"},
        "ccrm._selection": {"ccrm": "Selection"},
        "ccrm._simulation": {
            "ccrm.studies.designs": "Design _baseline_u _categorical_u _categorical_x "
            "_heteroskedastic_u _idiosyncratic_u"
        },
        "ccrm._storage": {"ccrm.results.result": "from_json"},
        "ccrm._summary": {"ccrm.results.summary": "Summary"},
        "ccrm._system_fit": {"ccrm": "SystemResult"},
        "ccrm._tables": {"ccrm": "Table", "ccrm.reports.rows": "_Label"},
    }
)
