site_name: tiledinterp
theme: readthedocs
strict: true
use_directory_urls: false  # so that site/index.html can be opened without a server

validation:
  omitted_files: warn
  anchors: warn

nav:
  - index.md
  - Tutorials:
      - tutorials/line-survey.md
      - tutorials/stations.md
      - tutorials/batch-job.md
      - tutorials/service.md
  - Guides:
      - files.md
      - rows-and-units.md
      - choosing.md
      - stations.md
      - barriers-and-levelling.md
      - updates.md
      - batch-jobs.md
      - several-hosts.md
      - service.md
      - object-storage.md
      - own-method.md
  - Reference:
      - api.md
      - methods.md
      - conventions.md
      - notices.md
      - input-formats.md
      - formats.md
      - performance.md
      - architecture.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
