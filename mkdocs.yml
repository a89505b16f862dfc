site_name: numpyro-mismc
site_description: Calibrate a simulator against data in NumPyro, and forecast with it

nav:
  - Home: index.md
  - A first fit: first-fit.md
  - Ideas: ideas.md
  - Recipes:
      - recipes/simulator.md
      - recipes/field.md
      - recipes/forecast.md
      - recipes/two-physics.md
      - recipes/subjects.md
      - recipes/noisy.md
      - recipes/cluster.md
      - gallery.md
  - Look up:
      - models.md
      - black-boxes.md
      - options.md
      - diagnostics.md
      - results.md
      - limits.md
      - reference.md
  - For maintainers:
      - methods.md
      - benchmarks.md
      - problems.md
      - code.md

validation:
  nav:
    omitted_files: warn
  links:
    absolute_links: warn
    anchors: warn
    # Links to tutorials/ and models/ leave docs/, which MkDocs cannot follow.
    # tests/test_docs.py checks that every link's file exists.
    not_found: info

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
            heading_level: 3
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
