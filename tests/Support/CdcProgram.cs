using System.Text.Json;

namespace CdcService.Support;

/// <summary>The <c>cdc</c> program with a directory and a configuration of its own.</summary>
public class CdcProgram(string? executable = null) : IDisposable
{
    /// <summary>
    /// The published program if <c>CDC_TEST_PROGRAM</c> names it. Otherwise it is the copy that the build puts beside a
    /// project which refers to the service.
    /// </summary>
    public string Executable { get; } = executable
        ?? System.Environment.GetEnvironmentVariable("CDC_TEST_PROGRAM")
        ?? Path.Combine(AppContext.BaseDirectory, "cdc");

    public TempDirectory Directory { get; } = new();

    public Dictionary<string, string> Environment { get; } = [];

    public string ConfigPath => Directory["cdc.json"];

    public void Configure(object configuration) =>
        File.WriteAllText(ConfigPath, configuration as string ?? JsonSerializer.Serialize(configuration));

    public ChildProcess Start(params string[] arguments) => new(Executable, arguments, start =>
    {
        start.WorkingDirectory = Directory.Root;
        foreach (var (name, value) in Environment)
            start.Environment[name] = value;
    });

    public Task<(int Code, string Output, string Errors)> RunAsync(params string[] arguments) => RunWithinAsync(Wait.Deadline, arguments);

    /// <summary>Runs cdc until it has caught up, and returns its log.</summary>
    public async Task<string> CatchUpAsync()
    {
        var (code, output, errors) = await RunWithinAsync(TimeSpan.FromMinutes(5), ["run", "--until-caught-up"]);
        return code == 0 ? errors : throw new InvalidOperationException($"cdc exited with {code}:\n{errors}{output}");
    }

    /// <summary>Returns the complete lines of a file that may still be growing.</summary>
    public List<string> Lines(string file = "changes.jsonl")
    {
        if (!File.Exists(Directory[file]))
            return [];
        using var reader = new StreamReader(new FileStream(Directory[file], FileMode.Open, FileAccess.Read, FileShare.ReadWrite));
        return [.. reader.ReadToEnd().Split('\n').SkipLast(1)];
    }

    public void Dispose()
    {
        Directory.Dispose();
        GC.SuppressFinalize(this);
    }

    protected virtual async Task<(int Code, string Output, string Errors)> RunWithinAsync(TimeSpan deadline, string[] arguments)
    {
        using var process = Start(arguments);
        return (await process.ExitAsync(deadline), process.Output, process.Errors);
    }
}
