using System.Text.RegularExpressions;
using CdcService.Configuration;
using CdcService.Plugins;
using CdcService.Replication;
using CdcService.Replication.Connections;
using CdcService.Sinks.Formats;
using CdcService.Telemetry;

namespace CdcService.Commands.Init;

/// <summary>What <c>cdc init</c> asks on a terminal. It asks for no secret, and repeats a question until the answer is valid.</summary>
/// <param name="readLine">Shows a prompt and returns the answer, or null at the end of the input.</param>
/// <param name="output">Gets the explanations.</param>
internal sealed partial class Questions(Func<string, string?> readLine, TextWriter output)
{
    /// <summary>Returns the source's connection, or null if the file is to refer to DATABASE_URL.</summary>
    public string? Connection()
    {
        Say("Which database should cdc read? Give a URL such as postgres://cdc@localhost/shop, and leave the password out.");
        return Ask("connection", "${DATABASE_URL}", answer =>
        {
            if (answer == "${DATABASE_URL}")
                return null;
            _ = ConnectionText.Parse(answer);
            var (shown, _) = ConnectionText.WithoutPassword(answer);
            if (TypedSecrets.AreIn(shown))
                throw new CdcException(CdcErrorKind.Configuration, "This seems to have a password in it. Leave the password out.");
            if (TypedSecrets.MayFollow(answer))
                Say($"Using {shown}");
            return answer;
        });
    }

    /// <summary>Returns no type for the default answer, so that the file is the same as with <c>--yes</c>.</summary>
    public List<LoadedPlugin> Types()
    {
        Say("Where should the changes go? Name one or more types of sink.");
        foreach (var type in PluginLoader.BuiltIn)
            Say($"  {type.Id,-14} {type.Description}");
        var types = Ask("sinks", "file", answer => InitCommand.TypesNamed([answer]));
        return types is [{ Id: "file" }] ? [] : types;
    }

    /// <summary>Asks for each text that a sink needs, and returns the sink with the answers.</summary>
    public StarterSink Complete(StarterSink sink)
    {
        foreach (var setting in sink.Settings.FindAll(setting => setting.Text is not null))
        {
            Say(setting.Meaning);
            sink = Ask($"{sink.Type.Id} {setting.Key}", setting.Text!, answer => WithAnswer(sink, setting.Key, answer));
        }

        return sink;
    }

    private StarterSink WithAnswer(StarterSink sink, string key, string answer)
    {
        if (Variable().IsMatch(answer))
            return sink.With(key, JsonText.Quote(answer));
        if (TypedSecrets.AreIn(answer))
        {
            var variable = $"{sink.Type.Id}_{key}".ToUpperInvariant();
            Say($"That may have a secret in it, so it is not written. The file refers to the variable {variable} instead.");
            return sink.With(key, JsonText.Quote($"${{{variable}}}"));
        }

        var answered = sink.With(key, StarterFile.Quote(answer));
        var json = $"{{ \"source\": {{ \"connection\": \"host=localhost\" }}, \"sinks\": [\n{StarterFile.Entry(answered)}] }}";
        ConfigCheck.Run(Node.Parse(json, "answer"), ConfigFile.DefaultPath);

        // The terminal has shown stars for what followed a colon, which turned out to be no secret.
        if (TypedSecrets.MayFollow(answer))
            Say($"Using {answer}");
        return answered;
    }

    private T Ask<T>(string name, string suggestion, Func<string, T> accept)
    {
        while (true)
        {
            var answer = readLine($"{name} [{suggestion}]: ")?.Trim()
                ?? throw new CdcException(CdcErrorKind.Failure, "The input ended, so no file was written. Add --yes to take the defaults.");
            try
            {
                var accepted = accept(answer.Length > 0 ? answer : suggestion);
                Say("");
                return accepted;
            }
            catch (CdcException e) when (e.Kind == CdcErrorKind.Configuration)
            {
                Say(Place().Replace(e.Message.Split('\n')[0], ""));
            }
        }
    }

    private void Say(string line) => output.WriteLine(TerminalText.Escape(line));

    [GeneratedRegex(@"^\$\{[A-Za-z_][A-Za-z0-9_]*\}\z")]
    private static partial Regex Variable();

    [GeneratedRegex(@"^answer, line [0-9]+: sinks\[0\]\.")]
    private static partial Regex Place();
}
