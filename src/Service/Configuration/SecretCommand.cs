using System.ComponentModel;
using System.Diagnostics;
using System.Text;
using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Configuration;

/// <summary>
/// Runs the program of a <c>${command:…}</c> reference, without a shell. No error quotes the program's arguments or anything
/// that it printed, because those may be secrets.
/// </summary>
internal static partial class SecretCommand
{
    private const int LongestOutput = 64 * 1024;

    /// <param name="command">
    /// The program and its arguments, separated by white space. Single or double quotes keep a word together, and no other
    /// character is special.
    /// </param>
    /// <param name="directory">The working directory, at which a relative path of the program starts too.</param>
    /// <param name="timeout">How long the program may take. The default is 30 seconds.</param>
    /// <exception cref="CdcException">The program could not be run, or gave no secret.</exception>
    public static string Run(string command, string directory, TimeSpan? timeout = null)
    {
        var words = WordsOf(command);
        var isPath = words[0].Contains('/') || words[0].Contains(Path.DirectorySeparatorChar);
        var program = isPath ? new Reading(directory).PathOf(words[0]) : words[0];

        // Errors show the first word only if it looks like a program's name, because it could be something like TOKEN=secret.
        var name = ProgramName().IsMatch(words[0]) ? Path.GetFileName(program) : "…";
        var start = new ProcessStartInfo(program, words.Skip(1))
        {
            WorkingDirectory = directory,
            RedirectStandardInput = true,
            RedirectStandardOutput = true,
            RedirectStandardError = true,
        };
        try
        {
            using var process = Process.Start(start)!;
            return Read(process, name, timeout ?? TimeSpan.FromSeconds(30));
        }
        catch (Exception e) when (e is Win32Exception or InvalidOperationException)
        {
            throw Failed($"The program \"{name}\" cannot be started. Check its name and the PATH; there is no shell");
        }
    }

    /// <summary>Throws if a command cannot be split into words. It runs nothing.</summary>
    public static void Validate(string command) => _ = WordsOf(command);

    private static List<string> WordsOf(string command)
    {
        var match = Words().Match(command);
        if (!match.Success)
            throw Failed("It is empty, or has a quote that is not closed");
        return [.. match.Groups["word"].Captures.Select(word => Unquote(word.Value))];
    }

    private static string Unquote(string word) => Quoted().Replace(word, quoted => quoted.Value[1..^1]);

    private static string Read(Process process, string name, TimeSpan timeout)
    {
        process.StandardInput.Close();

        // Standard error is read and discarded, so that a full pipe cannot block the program.
        _ = process.StandardError.BaseStream.CopyToAsync(Stream.Null);

        // The buffer has one byte more than is allowed, so that too long an output can be noticed.
        var output = new byte[LongestOutput + 1];
        var reading = process.StandardOutput.BaseStream.ReadAtLeastAsync(output, output.Length, throwOnEndOfStream: false).AsTask();
        var clock = Stopwatch.StartNew();
        var isTooLong = reading.Wait(timeout) && reading.Result > LongestOutput;
        var timeLeft = TimeSpan.FromTicks(Math.Max(0, (timeout - clock.Elapsed).Ticks));
        if (isTooLong || !reading.IsCompleted || !process.WaitForExit(timeLeft))
        {
            process.Kill(entireProcessTree: true);
            throw Failed(isTooLong
                ? $"\"{name}\" printed more than {LongestOutput / 1024} KB"
                : $"\"{name}\" did not end within {timeout.TotalSeconds} s. It may be waiting for a login");
        }

        var text = Encoding.UTF8.GetString(output, 0, reading.Result).TrimEnd('\r', '\n');
        if (process.ExitCode != 0)
            throw Failed($"\"{name}\" exited with {process.ExitCode}. Run it by hand to see why");
        if (text.Length == 0)
            throw Failed($"\"{name}\" printed nothing");
        return text;
    }

    private static CdcException Failed(string why) => new(CdcErrorKind.Configuration, why);

    [GeneratedRegex("""^\s*(?:(?<word>(?>[^\s'"]+|'[^']*'|"[^"]*")+)(?:\s+|\z))+\z""")]
    private static partial Regex Words();

    [GeneratedRegex("'[^']*'|\"[^\"]*\"")]
    private static partial Regex Quoted();

    [GeneratedRegex(@"^[\w.+~/-]+\z")]
    private static partial Regex ProgramName();
}
