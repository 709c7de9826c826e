import java.io.File;
import java.net.URLEncoder;
import java.util.Map;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.hdfs.HdfsConfiguration;

/** Prints DIRECTORY KEY VALUE for what Hadoop reads from the site files of each directory. */
public class Dump {
  public static void main(String[] dirs) throws Exception {
    HdfsConfiguration.init();
    for (String dir : dirs) {
      Configuration conf = new Configuration(false);
      for (String name : new String[] {"core-site.xml", "hdfs-site.xml"}) {
        File file = new File(dir, name);
        if (file.exists()) conf.addResource(new Path(file.getPath()));
      }
      for (Map.Entry<String, String> entry : conf) {
        System.out.println(dir + " " + entry.getKey() + " " + URLEncoder.encode(conf.getTrimmed(entry.getKey()), "UTF-8"));
      }
    }
  }
}
