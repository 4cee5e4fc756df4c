"""The examples of the Escalator Boxcar Train and of PSPManalysis."""
