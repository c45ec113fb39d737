# The manual as a site: `make docs` builds it into build/site.
site_name: llrfdiag
site_description: Which part of an RF station is drifting
site_dir: build/site
# So that the pages also open from a folder, without a server.
use_directory_urls: false

# A dead link or anchor fails the build, and so does a page that is missing from `nav`.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  # Its script would come from another site, which a control room's network does not reach.
  highlightjs: false
extra_css: [site.css]

markdown_extensions:
  - toc: {permalink: true}

nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - How to:
      - how-to/connect-a-station.md
      - how-to/analyze-a-recording.md
      - how-to/use-the-simulator.md
      - how-to/answer-an-alarm.md
      - how-to/after-a-trip.md
      - how-to/after-a-repair.md
      - how-to/weekly-report.md
      - how-to/bring-up-a-linac.md
      - how-to/control-room.md
      - how-to/deploy.md
      - how-to/upgrade.md
  - Explanation:
      - explanation/signals.md
      - explanation/method.md
      - explanation/arcs-and-trips.md
      - explanation/microphonics.md
      - explanation/linac.md
      - explanation/trends.md
      - explanation/accuracy.md
      - explanation/performance.md
  - Reference:
      - reference/pvs.md
      - reference/configuration.md
      - reference/commands.md
      - reference/results.md
      - reference/ioc.md
      - reference/network.md
      - reference/files.md
  - For developers:
      - development.md
