from ubi_ray.cli import main

raise SystemExit(main())
