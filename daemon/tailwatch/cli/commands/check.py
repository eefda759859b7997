from tailwatch.cli import options


def check(config: options.Config, shard: options.Shard = None) -> None:
    """Validate settings. It works offline, so it cannot tell whether Bybit lists a symbol."""
    from tailwatch.cli.output import warn
    from tailwatch.files.positions import load_book
    from tailwatch.files.settings import load_settings
    from tailwatch_engine.core.times import format_duration

    settings = load_settings(config, shard)
    for portfolio in settings.served.values():
        if portfolio.file:
            for warning in load_book(portfolio.file, portfolio.columns).notes.warnings:
                warn(warning)
    for warning in settings.warnings:
        warn(warning)
    print(f"{config}: valid")
    print(f"  portfolios: {', '.join(settings.served)}")
    print(f"  symbols:    {', '.join(settings.instruments)}")
    print(f"  horizons:   {', '.join(map(format_duration, settings.risk.horizons))}")
    print(f"  scenarios:  {', '.join(settings.scenarios) or 'none'}")
