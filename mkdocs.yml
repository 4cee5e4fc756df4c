site_name: Cohortia
site_description: Structured population models, run as individuals and as their deterministic limit
strict: true
theme:
  name: material
  font: false
  palette: { primary: blue grey }
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocs-jupyter: { execute: true, allow_errors: false, include: ["*.ipynb"], include_source: true, cache: false }
  - mkdocstrings:
      handlers:
        python:
          options:
            preload_modules: [lifehistory]
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            heading_level: 3
nav:
  - Home: index.md
  - Learn:
      - Tutorial: tutorial.md
      - A lesson on scaling: scaling.ipynb
      - The lab: lab.md
      - Model gallery: gallery.md
      - Studies: studies.md
  - Write a model:
      - The model language: language.md
      - Your own data: data.md
  - Run it:
      - Choosing a method: methods.md
      - Reading a verdict: verdict.md
      - Ensembles and clusters: ensembles.md
      - Mesa objects: mesa.md
      - Result files: results.md
  - Analyse it:
      - Demography: demography.md
      - Equilibria: equilibria.md
      - Seasons and pulses: periodic.md
  - Methods:
      - ebt: ebt.md
      - pde: pde.md
      - delay: delay.md
      - ibm: individuals.md
      - ibm-counts: counts.md
  - Reference:
      - Commands: commands.md
      - Python API: api.md
      - Limits: limits.md
      - Benchmarks: benchmarks.md
      - Contributing: contributing.md
